name: unpaid-orders
description: Raises an alert for each order that is still unpaid after half an hour
source:
  directory: input # or topics: [order-events]
  time: { field: /at }
steps:
  - { name: by-order, repartition: value.order }
  - { name: unpaid, transformer: ./unpaid.ts, timers: event }
tables:
  payments: { ttl: 7d }
sink: { directory: out }
deadLetter: { directory: dead }
