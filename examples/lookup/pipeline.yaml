name: named-orders
description: Adds each order's product name from PostgreSQL
source: { directory: input }
steps:
  - transformer: ./lookup.js
    params: { url: "${DATABASE_URL}" }
sink: { directory: out }
deadLetter: { directory: dead }
