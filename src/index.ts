/** All that a transformer imports. */

export { z } from 'zod'
export { type Chain, chain, type Each, type Part } from './api/chain.js'
export { Decimal } from './api/decimal.js'
export { type Definition, defineTransformer, fieldPath } from './api/define.js'
export { type FieldPath, getField, hasFields, parsePath, removeField, setField } from './api/fields.js'
export { reject } from './api/reject.js'
export type {
  Context,
  Dataset,
  Format,
  Header,
  Logger,
  Metrics,
  Origin,
  Outcome,
  OutputRecord,
  Reducer,
  Service,
  StreamRecord,
  Summary,
  Table,
  Timer,
  Timers,
  Totals,
  Transformer,
} from './api/types.js'
export { show } from './common/text/values.js'
export { parseJson } from './formats/json/parse.js'
export { stringifyJson } from './formats/json/stringify.js'
export { castTo, FIELD_TYPES, type FieldType } from './formats/types/cast.js'
