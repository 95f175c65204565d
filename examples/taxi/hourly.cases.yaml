cases:
  - name: counts a trip that is out of order within the grace, and sets a later one aside
    input:
      - { vendor_id: VTS, pickup_datetime: "2024-01-15 08:40:00", total_amount: "10.10" }
      - { vendor_id: VTS, pickup_datetime: "2024-01-15 09:05:00", total_amount: "7.00" }
      - { vendor_id: VTS, pickup_datetime: "2024-01-15 08:55:00", total_amount: "20.20" }
      - { vendor_id: VTS, pickup_datetime: "2024-01-15 09:12:00", total_amount: "5.50" }
      - { vendor_id: VTS, pickup_datetime: "2024-01-15 08:58:00", total_amount: "9.00" }
    expect:
      results:
        - { key: VTS, start: "2024-01-15T08:00:00.000Z", end: "2024-01-15T09:00:00.000Z", trips: 2, fares: 30.3 }
        - { key: VTS, start: "2024-01-15T09:00:00.000Z", end: "2024-01-15T10:00:00.000Z", trips: 2, fares: 12.5 }
      rejected: [{ record: 5, code: late, reason: source.time.grace is 10m }]
