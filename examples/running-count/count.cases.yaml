cases:
  - name: goes on from the table, and reports counts above ten
    tables:
      counts: { mill: 9 }
    input: [{ word: mill }, { word: wheel }, { word: mill }]
    expect:
      results: [{ word: mill, count: 10 }, { word: wheel, count: 1 }, { word: mill, count: 11 }]
      sinks:
        frequent: [{ word: mill, count: 11 }]
      tables:
        counts: { mill: 11, wheel: 1 }
