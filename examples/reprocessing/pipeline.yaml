name: checked-orders
description: Rejects orders in a currency that it does not know
source: { directory: input }
steps:
  - transformer: validate
    params:
      schema: { properties: { currency: { pattern: "${CURRENCIES:-EUR}" } } }
sink: { directory: out }
deadLetter: { directory: dead }
