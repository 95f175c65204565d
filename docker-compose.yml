# docker compose up --build --scale millrace=3
# Grafana is then at http://localhost:3000, and Prometheus at http://localhost:9090. This stack is for trying things out.

x-millrace: &millrace
  build: { context: ., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  depends_on:
    topics: { condition: service_completed_successfully }

services:
  kafka:
    image: apache/kafka:4.1.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://localhost:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_LOG_RETENTION_HOURS: "2"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 10s
      timeout: 10s
      retries: 12

  topics:
    image: apache/kafka:4.1.0
    depends_on:
      kafka: { condition: service_healthy }
    entrypoint: [sh, -ec]
    command:
      - |
        for topic in trips trips-typed trips-dead; do
          /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092 --create --if-not-exists --topic $$topic --partitions 6
        done

  # For Avro pipelines: http://registry:8081 from a container, and http://localhost:8081 from the host.
  registry:
    image: confluentinc/cp-schema-registry:8.0.0
    ports: ["127.0.0.1:8081:8081"]
    depends_on:
      kafka: { condition: service_healthy }
    environment:
      SCHEMA_REGISTRY_HOST_NAME: registry
      SCHEMA_REGISTRY_LISTENERS: http://0.0.0.0:8081
      SCHEMA_REGISTRY_KAFKASTORE_BOOTSTRAP_SERVERS: kafka:19092

  # Sends the sample again and again, by forgetting that it has.
  feed:
    <<: *millrace
    init: true
    healthcheck: { disable: true }
    environment:
      KAFKA_BROKERS: kafka:19092
      FEED_CHECKPOINT: /tmp/feed.checkpoint
      MILLRACE_INSTANCE_ID: feed
      MILLRACE_LOG_LEVEL: warn
    entrypoint: [sh, -c]
    command:
      - while rm -f /tmp/feed.checkpoint; do node dist/cli/main.js run examples/taxi/feed.yaml > /dev/null; sleep 1; done

  # It publishes no port, so it can be scaled. A container keeps its host name across restarts, which makes a lasting id.
  millrace:
    <<: *millrace
    stop_grace_period: 45s
    environment:
      KAFKA_BROKERS: kafka:19092
    entrypoint: [sh, -c]
    command:
      - MILLRACE_INSTANCE_ID=$$HOSTNAME exec node dist/cli/main.js run examples/taxi/pipeline.yaml

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /dashboards/millrace.json
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/millrace.yml:ro
      - ./deploy/grafana/provider.yml:/etc/grafana/provisioning/dashboards/millrace.yml:ro
      - ./deploy/grafana/dashboard.json:/dashboards/millrace.json:ro
