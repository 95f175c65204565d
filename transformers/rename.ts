import { chain, defineTransformer, fieldPath, getField, removeField, setField, z } from 'millrace'

/** Moves fields, given as `from: to`. All are taken out before any is put back, so two can swap. */
export default defineTransformer({
  params: z
    .record(fieldPath, fieldPath)
    .refine(moves => Object.keys(moves).length > 0, 'give at least one "/from: /to"'),
  fields: moves => Object.entries(moves).flat(),
  chain: moves =>
    chain().map(value => {
      const found = Object.entries(moves).map(([from, to]) => ({ from, to, field: getField(value, from) }))
      // Taking an item out of a list moves those after it, so the last goes first.
      for (const { from } of found.toSorted((a, b) => b.from.localeCompare(a.from, 'en', { numeric: true })))
        removeField(value, from)
      for (const { to, field } of found) if (field !== undefined) setField(value, to, field)
      return value
    }),
})
