params: { field: /user/id }
cases:
  - name: keys by text, or by JSON
    input: [{ user: { id: ann } }, { user: { id: 7 } }, { user: {} }]
    expect:
      results: [{ user: { id: ann } }, { user: { id: 7 } }]
      keys: [ann, "7"]
      rejected: [{ record: 3, reason: /user/id is missing }]
  - name: refuses to pass a tombstone under its old key
    records: [{ key: old, value: null }]
    expect:
      rejected: [{ reason: source.tombstones }]
