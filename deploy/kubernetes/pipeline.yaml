name: card-types
kafka:
  brokers: ${KAFKA_BROKERS:-kafka:9092}
source: { topics: [trips] }
steps:
  - transformer: credit-card-type
    params: ["Visa=4", "Mastercard=51,52,53,54,55", "Other="]
sink: { topic: trips-typed, compression: lz4 }
deadLetter: { topic: trips-dead }
resources: { stateDirectory: /state }
http: { port: 9464 }
