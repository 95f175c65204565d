cases:
  - name: moves, nests and swaps fields
    params: { /a: /b, /b: /a, /city: /address/city, /absent: /x }
    input: [{ a: 1, b: 2, city: Ely }]
    expect:
      results: [{ a: 2, b: 1, address: { city: Ely } }]
  - name: refuses a name that is no pointer
    params: { /a: b }
    expect: { error: expected a JSON Pointer }
