name: ${PREFIX:-}avro-totals
description: Adds a total to each order
schemaRegistry: { url: "${SCHEMA_REGISTRY_URL}" }
source:
  topics: ["${PREFIX:-}avro-orders"]
  format: avro
  schema: order.avsc # Without this, each record is read by its own schema.
  end: latest
steps:
  - compute: { /total_cents: value.quantity * value.price_cents }
sink:
  topic: ${PREFIX:-}avro-totals
  schema:
    type: record
    name: Total
    fields:
      - { name: id, type: string }
      - { name: quantity, type: int }
      - { name: price_cents, type: int }
      - { name: total_cents, type: long }
deadLetter:
  topic: ${PREFIX:-}avro-dead
