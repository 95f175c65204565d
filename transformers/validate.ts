import { Ajv } from 'ajv'
import { Ajv2019 } from 'ajv/dist/2019.js'
import { Ajv2020 } from 'ajv/dist/2020.js'
import formats from 'ajv-formats'
import { chain, defineTransformer, reject, stringifyJson, z } from 'millrace'
import { isValid, shownToAjv, withExactKeywords } from '#exact-ajv'

/** Rejects values that break a JSON Schema: draft 2020-12, or 2019-09 or 7 if its `$schema` says so. */
export default defineTransformer({
  params: z.strictObject({ schema: z.record(z.string(), z.unknown()) }),
  chain({ schema }) {
    const draft = String(schema.$schema)
    const Newer = draft.includes('2019-09') ? Ajv2019 : Ajv2020
    const ajv = new (draft.includes('draft-07') ? Ajv : Newer)({
      strict: false,
      ownProperties: true,
    })
    formats.default(withExactKeywords(ajv))
    const validate = ajv.compile(shownToAjv(stringifyJson(schema))[0] as object)
    return chain().filter(value => {
      if (isValid(validate, stringifyJson(value))) return true
      const [{ instancePath, message, params }] = validate.errors ?? []
      return reject(
        `${instancePath || 'the value'} ${message}${params.additionalProperty ? ` (${params.additionalProperty})` : ''}`,
      )
    })
  },
})
