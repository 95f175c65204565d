# Keeps a raw copy of each order, counts orders by the hour, and adds up each customer's orders and refunds by the day.
name: branches
source:
  directory: orders
  time: { field: /at }
sources:
  refunds:
    directory: refunds
    time: { field: /at }
    steps: [{ compute: { /cents: -value.cents } }]
steps:
  - branch: [{ remove: /card }, { to: raw }]
  - branch:
      - name: hours
        window: { size: 1h, aggregate: { orders: count } }
      - to: hours
  - merge: refunds
  - name: days
    window: { by: value.customer, size: 1d, aggregate: { cents: { sum: value.cents } } }
sink: { directory: out/days }
sinks:
  raw: { directory: out/raw }
  hours: { directory: out/hours }
deadLetter: { directory: dead }
