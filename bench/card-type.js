// The whole job as one ordinary module. It declares no fields, so it takes the general path.

let prefixes = []

export default {
  init(issuers) {
    prefixes = issuers.flatMap(entry =>
      entry
        .split('=')[1]
        .split(',')
        .map(prefix => ({ prefix, issuer: entry.split('=')[0] })),
    )
  },
  transform(records) {
    const outcome = { results: [], errors: [] }
    for (const record of records) {
      const { payment_type: payment, credit_card: number } = record.value
      if (payment === 'CRD' && number === '') outcome.errors.push({ record, reason: 'Credit card number is missing' })
      else {
        record.value.credit_card_type =
          payment === 'CRD' ? prefixes.find(({ prefix }) => number.startsWith(prefix)).issuer : 'n/a'
        outcome.results.push(record)
      }
    }
    return outcome
  },
}
