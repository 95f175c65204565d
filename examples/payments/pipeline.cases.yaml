cases:
  - name: pairs an order with a payment that comes in time, and gives the other alone
    records:
      - { value: { id: 1, placed_at: "2024-01-15T08:00:00Z" } }
      - { value: { id: 2, placed_at: "2024-01-15T08:01:00Z" } }
      - { source: payments, value: { order_id: 1, amount: 30, paid_at: "2024-01-15T08:04:00Z" } }
      - { source: payments, value: { order_id: 2, amount: 12, paid_at: "2024-01-15T08:30:00Z" } }
    expect:
      results: [{ order: 1, paid: 30 }, { order: 2, paid: null }]
