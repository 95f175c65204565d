import { createHmac } from 'node:crypto'
import { chain, defineTransformer, fieldPath, getField, setField, stringifyJson, z } from 'millrace'

const params = z
  .strictObject({
    fields: z.array(fieldPath).min(1),
    with: z.enum(['redact', 'hash']).default('redact'),
    keepLast: z.number().int().min(0).default(0),
    secret: z.string().min(16).optional(),
  })
  .refine(
    given => (given.with === 'hash') === (given.secret !== undefined),
    'a hash needs a secret, and only a hash takes one',
  )

/** Hides fields behind stars, or behind a keyed hash that still joins and counts. Missing and null fields stay so. */
export default defineTransformer({
  params,
  fields: ({ fields }) => fields,
  chain({ fields, keepLast, secret }) {
    const hide = (text: string): string => {
      if (secret) return createHmac('sha256', secret).update(text).digest('hex')
      const characters = [...text]
      // The stars do not give the length away, and a value too short to hide anything is not shown at all.
      return `****${keepLast > 0 && characters.length > keepLast ? characters.slice(-keepLast).join('') : ''}`
    }
    return chain().map(value => {
      for (const path of fields) {
        const field = getField(value, path) ?? null
        if (field !== null) setField(value, path, hide(typeof field === 'string' ? field : stringifyJson(field)))
      }
      return value
    })
  },
})
