import { castTo, chain, defineTransformer, FIELD_TYPES, fieldPath, getField, reject, setField, z } from 'millrace'

/** Converts fields, given as `path: type`, as CSV cells are converted. A value that does not convert exactly is rejected. */
export default defineTransformer({
  params: z
    .record(fieldPath, z.enum(FIELD_TYPES))
    .refine(types => Object.keys(types).length > 0, 'give at least one "/path: type"'),
  fields: types => Object.keys(types),
  chain: types =>
    chain().map(value => {
      for (const [path, type] of Object.entries(types)) {
        const field = getField(value, path) ?? null
        const cast = field === null ? null : castTo(type, field)
        if (cast === undefined) reject(`${path} is not a valid ${type}`)
        if (field !== null) setField(value, path, cast)
      }
      return value
    }),
})
