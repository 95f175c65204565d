cases:
  - name: adds the total, with tax
    input:
      - { id: a, quantity: 2, priceCents: 500 }
    expect:
      results:
        - { id: a, quantity: 2, priceCents: 500, totalCents: 1200 }
  - name: rejects an order for nothing
    input:
      - { id: b, quantity: 0, priceCents: 500 }
    expect:
      rejected:
        - reason: the quantity must be above 0
