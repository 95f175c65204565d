import { defineTransformer } from 'millrace'

/** Passes every record on as it is. */
export default defineTransformer({
  fields: [],
  transform: records => ({ results: records }),
})
