name: paid-orders
description: Joins each order to its payment, or to null if none comes within ten minutes
source:
  directory: orders # or topics: [orders]
  time: { field: /placed_at }
sources:
  payments:
    directory: payments # or topics: [payments]
    time: { field: /paid_at }
steps:
  - name: paid
    join: { with: payments, by: { left: value.id, right: value.order_id }, within: 10m, type: left }
  - code: |
      export default chain<any>().map(({ left, right }) => ({ order: left.id, paid: right?.amount ?? null }))
sink: { directory: out }
deadLetter: { directory: dead }
