name: ${PREFIX:-}protobuf-totals
description: Adds a total to each order
schemaRegistry: { url: "${SCHEMA_REGISTRY_URL}" }
source:
  topics: ["${PREFIX:-}protobuf-orders"]
  format: protobuf
  schema: order.proto # Without this, each record is read by its own schema.
  end: latest
steps:
  - compute: { /total_cents: value.quantity * value.price_cents }
sink:
  topic: ${PREFIX:-}protobuf-totals
  schema: order.proto
  message: shop.Total
deadLetter:
  topic: ${PREFIX:-}protobuf-dead
