cases:
  - name: joins nested names, and keeps lists and empty objects
    input: [{ a: { b: { c: 1 }, list: [{ d: 2 }] }, e: {} }]
    expect:
      results: [{ a.b.c: 1, a.list: [{ d: 2 }], e: {} }]
  - name: flattens lists on request
    params: { separator: _, arrays: true }
    input: [{ a: [{ b: 1 }, 2] }]
    expect:
      results: [{ a_0_b: 1, a_1: 2 }]
  - name: rejects a record in which two names would collide
    input: [{ a: { b: 1 }, a.b: 2 }]
    expect:
      rejected: [{ reason: both be named }]
