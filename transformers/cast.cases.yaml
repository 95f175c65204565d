params: { /n: integer, /x: number, /ok: boolean, /id: string }
cases:
  - name: converts without rounding
    input: [{ n: "9007199254740993", x: " 1.5", ok: "TRUE", id: 7 }, { n: "", x: null }]
    expect:
      results: [{ n: 9007199254740993, x: 1.5, ok: true, id: "7" }, { n: null, x: null }]
  - name: rejects what does not convert exactly
    input: [{ n: 1.5 }, { x: "1,5" }]
    expect:
      rejected: [{ record: 1, reason: /n is not a valid integer }, { record: 2, reason: /x is not a valid number }]
