cases:
  - name: counts over all the records of a batch, whatever their case
    input: [{ body: Wheel mill }, { body: "wheel, wheel!" }]
    expect:
      results: [{ word: wheel, count: 3 }, { word: mill, count: 1 }]
