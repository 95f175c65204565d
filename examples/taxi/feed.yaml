name: ${PREFIX:-}feed
description: Sends the sample trips to Kafka as JSON, keyed by cab
kafka:
  brokers: ${KAFKA_BROKERS:-localhost:9092}
source:
  directory: input
  pattern: "*.csv"
  format: csv
  checkpoint: ${FEED_CHECKPOINT:-.feed.checkpoint}
steps:
  - transformer: set-key
    params: { field: /medallion }
sink: { topic: "${PREFIX:-}trips", format: json }
deadLetter: { topic: "${PREFIX:-}trips-dead" }
workers: 1
