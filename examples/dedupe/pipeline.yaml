name: unique-clicks
description: Drops a click that repeats another within ten minutes
source:
  directory: input # or topics: [clicks]
  time: { field: /at }
steps:
  - name: once
    dedupe: { by: "[value.user, value.page]", within: 10m }
sink: { directory: out }
deadLetter: { directory: dead }
