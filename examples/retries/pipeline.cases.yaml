cases:
  - name: holds back only the customer whose order fails, until its last try
    services:
      quotes:
        /quotes/1: { status: 500 }
        /quotes/2: { body: 20 }
        /quotes/3: { body: 30 }
    records:
      - { key: north, value: { id: 1 } }
      - { key: north, value: { id: 2 } }
      - { key: south, value: { id: 3 } }
      - { wait: 15m }
    expect:
      results: [{ id: 3, price: 30 }, { id: 2, price: 20 }]
      rejected: [{ record: 1, code: transform_threw, reason: answered 500 }]
