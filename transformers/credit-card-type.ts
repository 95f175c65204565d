import type { Outcome, StreamRecord, Transformer } from 'millrace'

interface Trip {
  credit_card?: unknown
  credit_card_type?: string
}

const EXAMPLE = '["Visa=4", "Mastercard=51,52", "Other="]'

/** Sets /credit_card_type to the first issuer with a prefix that /credit_card starts with. An empty prefix matches all. */
export default class CreditCardType implements Transformer<Trip | null> {
  readonly fields = ['/credit_card', '/credit_card_type']
  private prefixes: { prefix: string; issuer: string }[] = []

  init(params: unknown): void {
    if (!Array.isArray(params) || params.length === 0) throw new Error(`params must be a list such as ${EXAMPLE}`)
    this.prefixes = params.flatMap((entry, index) => {
      const [, issuer, list = ''] =
        /^\s*([^=]*[^=\s])\s*=\s*(\d+(?:\s*,\s*\d+)*)?\s*$/.exec(typeof entry === 'string' ? entry : '') ?? []
      if (!issuer) throw new Error(`params[${index}] must be a name, "=" and prefixes of digits, as in ${EXAMPLE}`)
      return list.split(',').map(prefix => ({ prefix: prefix.trim(), issuer }))
    })
  }

  transform(records: StreamRecord<Trip | null>[]): Outcome<Trip> {
    const outcome: Required<Outcome<Trip>> = { results: [], errors: [] }
    for (const record of records) {
      const trip = record.value
      const number = String(trip?.credit_card ?? '').trim()
      const issuer = this.prefixes.find(({ prefix }) => number.startsWith(prefix))?.issuer
      if (!trip || number === '') outcome.errors.push({ record, reason: 'Credit card number is missing' })
      else if (issuer === undefined) outcome.errors.push({ record, reason: 'Credit card number matches no issuer' })
      else {
        trip.credit_card_type = issuer
        outcome.results.push(record)
      }
    }
    return outcome
  }
}
