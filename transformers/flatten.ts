import { chain, defineTransformer, hasFields, reject, z } from 'millrace'

/** Turns nested objects, and with `arrays` lists too, into fields with names such as `address.city`. */
export default defineTransformer({
  params: z.strictObject({ separator: z.string().min(1).default('.'), arrays: z.boolean().default(false) }),
  chain: ({ separator, arrays }) =>
    chain().map(value => {
      if (!hasFields(value)) return value
      const flat = new Map<string, unknown>()
      const add = (name: string, field: unknown): void => {
        const below = hasFields(field) || (arrays && Array.isArray(field)) ? Object.entries(field) : []
        for (const [key, inner] of below) add(name + separator + key, inner)
        if (below.length > 0) return
        if (flat.has(name)) reject(`two fields would both be named "${name}"`)
        flat.set(name, field)
      }
      for (const [name, field] of Object.entries(value)) add(name, field)
      return Object.fromEntries(flat)
    }),
})
