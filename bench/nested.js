// The same job on nested records, as a chain that copies what it changes.

import { chain, defineTransformer, reject } from 'millrace'

export default defineTransformer({
  chain(params) {
    const prefixes = params.flatMap(entry =>
      entry
        .split('=')[1]
        .split(',')
        .map(prefix => [prefix, entry.split('=')[0]]),
    )
    return chain().map(trip => {
      const { payment_type, credit_card } = trip.payment
      if (payment_type === 'CRD' && !credit_card) reject('Credit card number is missing')
      const issuer = payment_type === 'CRD' ? prefixes.find(([prefix]) => credit_card.startsWith(prefix))[1] : 'n/a'
      return { ...trip, payment: { ...trip.payment, credit_card_type: issuer } }
    })
  },
})
