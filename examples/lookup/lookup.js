import { defineTransformer, z } from 'millrace'
import pg from 'pg'

let pool

export default defineTransformer({
  params: z.object({ url: z.string() }),
  init({ url }) {
    pool = new pg.Pool({ connectionString: url }).on('error', () => {})
  },
  async transform(records) {
    const ids = records.map(record => record.value.product)
    const { rows } = await pool.query('select id, name from products where id = any($1)', [ids])
    const names = new Map(rows.map(row => [row.id, row.name]))
    const isKnown = record => names.has(record.value.product)
    for (const { value } of records) value.name = names.get(value.product)
    return {
      results: records.filter(isKnown),
      errors: records.filter(record => !isKnown(record)).map(record => ({ record, reason: 'no such product' })),
    }
  },
  destroy: () => pool.end(),
})
