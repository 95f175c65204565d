import { chain, defineTransformer, fieldPath, getField, reject, stringifyJson, z } from 'millrace'

/** Keys each record by a field: its text, or else its JSON. A record that lacks the field is rejected. */
export default defineTransformer({
  params: z.strictObject({ field: fieldPath }),
  fields: ({ field }) => [field],
  chain: ({ field }) =>
    chain().keyBy(value => {
      const key = getField(value, field) ?? reject(`${field} is missing, so the record has no key`)
      return typeof key === 'string' || Buffer.isBuffer(key) ? key : stringifyJson(key)
    }),
})
