name: hourly-fares
description: Adds up each vendor's fares by the hour in which the trip began
source:
  directory: input
  pattern: "*.csv"
  format: csv
  time: { field: /pickup_datetime, grace: 10m }
steps:
  - name: hourly
    window:
      by: value.vendor_id
      size: 1h
      aggregate:
        trips: count
        fares: { sum: Number(value.total_amount) }
sink: { directory: out/hourly }
deadLetter: { directory: dead/hourly }
