// Made-up taxi trips, the same on every run. The card numbers are random digits behind an issuer's prefix.

const CARD_PREFIXES = ['4', '4', '4', '4', '51', '53', '55', '34', '37', '6011', '36', '35', '9']

/** Numbers from 0 up to 1, from a seed. */
export function randomFrom(seed) {
  let state = Math.imul(seed, 0x9e3779b1) | 1
  return () => {
    state ^= state << 13
    state ^= state >>> 17
    state ^= state << 5
    return (state >>> 0) / 2 ** 32
  }
}

export function trips(count) {
  const random = randomFrom(1)
  const below = limit => Math.floor(random() * limit)
  const digits = (length, base) => Array.from({ length }, () => below(base).toString(base).toUpperCase()).join('')
  const cabs = Array.from({ length: Math.ceil(count / 3) }, () => [digits(32, 16), digits(32, 16)])
  const time = seconds => new Date(Date.UTC(2024, 0, 15) + seconds * 1000).toISOString().slice(0, 19).replace('T', ' ')
  const near = degrees => (degrees + random() / 10).toFixed(6)
  return Array.from({ length: count }, (_, index) => {
    const [medallion, hack_license] = cabs[below(cabs.length)]
    const byCard = random() < 0.46
    const [seconds, fare] = [120 + below(1500), 4 + below(60) / 2]
    const tip = byCard ? below(500) / 100 : 0
    const prefix = CARD_PREFIXES[below(CARD_PREFIXES.length)]
    return {
      medallion,
      hack_license,
      vendor_id: random() < 0.5 ? 'VTS' : 'CMT',
      payment_type: byCard ? 'CRD' : 'CSH',
      fare_amount: String(fare),
      surcharge: '0.5',
      mta_tax: '0.5',
      tip_amount: String(tip),
      tolls_amount: '0',
      total_amount: (fare + 1 + tip).toFixed(2),
      rate_code: '1',
      pickup_datetime: time(index * 7),
      dropoff_datetime: time(index * 7 + seconds),
      passenger_count: String(1 + below(4)),
      trip_time_in_secs: String(seconds),
      trip_distance: (seconds / 300).toFixed(2),
      pickup_longitude: near(-74.02),
      pickup_latitude: near(40.7),
      dropoff_longitude: near(-74.02),
      dropoff_latitude: near(40.7),
      credit_card: byCard && random() > 0.03 ? prefix + digits(16 - prefix.length, 10) : '',
    }
  })
}

export const toCsv = rows =>
  [Object.keys(rows[0]), ...rows.map(Object.values)].map(cells => `${cells.join(',')}\n`).join('')
