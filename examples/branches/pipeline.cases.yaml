cases:
  - name: copies the order without its card, counts it, and takes its refund off
    records:
      - { value: { customer: ann, cents: 1200, card: "4111", at: "2024-01-15T08:10:00Z" } }
      - { source: refunds, value: { customer: ann, cents: 200, at: "2024-01-15T10:00:00Z" } }
    expect:
      results: [{ key: ann, start: "2024-01-15T00:00:00.000Z", end: "2024-01-16T00:00:00.000Z", cents: 1000 }]
      sinks:
        raw: [{ customer: ann, cents: 1200, at: "2024-01-15T08:10:00Z" }]
        hours: [{ key: null, start: "2024-01-15T08:00:00.000Z", end: "2024-01-15T09:00:00.000Z", orders: 1 }]
