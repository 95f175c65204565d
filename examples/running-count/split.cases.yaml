cases:
  - name: keys each word by itself
    input: [{ body: "Mill, wheel" }]
    expect:
      results: [{ word: mill }, { word: wheel }]
      keys: [mill, wheel]
