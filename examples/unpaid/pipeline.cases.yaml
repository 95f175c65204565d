cases:
  - name: alerts once the watermark passes the deadline, and not for an order that was paid in time
    records:
      - { value: { order: a, type: placed, at: "2024-01-15T08:00:00Z" } }
      - { value: { order: b, type: placed, at: "2024-01-15T08:00:00Z" } }
      - { value: { order: a, type: paid, at: "2024-01-15T08:10:00Z" } }
      - { watermark: "2024-01-15T08:30:00Z" }
    expect:
      results: [{ order: b, dueAt: "2024-01-15T08:30:00.000Z" }]
