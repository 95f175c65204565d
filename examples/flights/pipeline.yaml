name: flights
description: Turns a schedule into a summary with whole hours
source: { directory: input }
steps:
  - transformer: ./summarise.ts
sink: { directory: out }
deadLetter: { directory: dead }
