cases:
  - name: changes nothing, not even a long number
    records:
      - { key: a, value: { id: 9007199254740993, tags: [x] } }
      - { value: plain text }
    expect:
      results: [{ id: 9007199254740993, tags: [x] }, plain text]
      keys: [a, null]
