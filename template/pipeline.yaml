name: orders
description: Adds a total to each order
source:
  directory: input # on Kafka: topics: [orders]
  format: json
steps:
  - name: total
    transformer: ./total.ts
    params: { taxRate: 0.2 }
sink:
  directory: out # on Kafka: topic: orders-totalled
deadLetter:
  directory: dead # on Kafka: topic: orders-dead
