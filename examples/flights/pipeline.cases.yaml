cases:
  - name: counts whole hours
    input: [{ flight: MR-101, departure: 0, arrival: 10799 }]
    expect:
      results: [{ flight: MR-101, duration: 2 hrs }]
  - name: rejects an arrival before the departure
    input: [{ flight: MR-303, departure: 100, arrival: 0 }]
    expect:
      rejected: [{ reason: does not arrive after }]
