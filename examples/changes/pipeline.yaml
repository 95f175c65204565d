name: customers
description: Turns Debezium's change events into rows, and marks the deleted ones
source:
  directory: input # or topicPattern: 'shop\..*', with tombstones: drop
steps:
  - transformer: debezium-unwrap
    params: { deletes: mark }
sink: { directory: out }
deadLetter: { directory: dead }
