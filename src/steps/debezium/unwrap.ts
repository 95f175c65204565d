import type { Fields } from '../../api/fields.js'
import { getField, hasFields } from '../../api/fields.js'
import { reject } from '../../api/reject.js'
import { AvroSchema } from '../../formats/avro/schema.js'
import type { AvroType } from '../../formats/avro/types.js'
import type { Edit } from '../../formats/edits.js'
import { parseJson } from '../../formats/json/parse.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { Mismatch } from '../../formats/mismatch.js'
import type { Schema } from '../../formats/schema.js'
import { eachRow } from '../declared/each-row.js'
import { editedSchema } from '../editing.js'
import type { Step } from '../row.js'
import { avroOfConnect, revive, withLogicalTypes } from './connect.js'
import type { Deletes } from './settings.js'

/** Turns Debezium's change events into the rows that they are about. */

const DELETED = '__deleted'
const MAX_CONNECT_SCHEMAS = 1000

/** How the rows of one envelope schema are given. */
interface Rows {
  schema: Schema | undefined
  /** Set if their values are to be decoded. */
  type?: AvroType
}

export function rowsOf(row: Schema | undefined, deletes: Deletes): Rows {
  const decoded = row instanceof AvroSchema ? withLogicalTypes(row.type) : row
  const marks: Edit[] = [{ set: [DELETED], json: 'false' }]
  return {
    schema: deletes === 'mark' ? decoded?.edited(marks, { retypes: true, widens: false }) : decoded,
    type: decoded instanceof AvroSchema ? decoded.type : undefined,
  }
}

export function unwrapStep(name: string, deletes: Deletes): Step {
  const ofEnvelope = new WeakMap<Schema, Rows>()
  const ofConnect = new Map<string, Rows>()

  function rowsFor(envelope: Schema | undefined, connect: unknown): Rows {
    if (hasFields(connect)) {
      const after = [connect.fields].flat().find(field => getField(field, ['field']) === 'after')
      if (!hasFields(after) || after.type !== 'struct') return { schema: undefined }
      const text = stringifyJson(after)
      if (ofConnect.size >= MAX_CONNECT_SCHEMAS) ofConnect.clear()
      if (!ofConnect.has(text)) ofConnect.set(text, rowsOf(withLogicalTypes(avroOfConnect(after)), deletes))
      return ofConnect.get(text) as Rows
    }
    if (envelope && !ofEnvelope.has(envelope)) ofEnvelope.set(envelope, rowsOf(envelope.fieldSchema('after'), deletes))
    return (envelope && ofEnvelope.get(envelope)) ?? { schema: undefined }
  }

  return eachRow(name, `the step "${name}" takes the whole value apart`, row => {
    const { record } = row
    const { value } = record
    const isWrapped = hasFields(value) && 'payload' in value && 'schema' in value
    const event = isWrapped ? value.payload : value
    if (event === null) {
      record.value = null
      return deletes === 'tombstone'
    }
    if (!hasFields(event) || typeof event.op !== 'string') return reject('it is not a change event: it has no "op"')
    if (!['c', 'r', 'u', 'd'].includes(event.op))
      return reject(
        `the change event is ${event.op === 't' ? 'a truncate' : 'of another kind'}, which has no row. To leave those out, filter by value.op first.`,
      )
    const isDelete = event.op === 'd'
    if (isDelete && deletes !== 'mark') {
      if (deletes === 'tombstone' && record.key === null && row.input && !('file' in row.input.raw.source))
        return reject('the delete has no key, so it cannot be a tombstone. Set params.deletes to drop or mark.')
      record.value = null
      return deletes === 'tombstone'
    }
    const side = isDelete ? 'before' : 'after'
    // MongoDB's connector gives a document as text.
    const given = typeof event[side] === 'string' ? parseJson(event[side]) : event[side]
    if (!hasFields(given)) return reject(`the change event has no row in "${side}"`)
    const envelope =
      row.schema && row.edits ? editedSchema(row.schema, row.edits, { retypes: false, widens: false }) : row.schema
    const { schema, type } = rowsFor(envelope, isWrapped ? value.schema : undefined)
    try {
      const fields = type ? revive(type, given) : given
      record.value = deletes === 'mark' ? { ...(fields as Fields), [DELETED]: isDelete } : fields
    } catch (error) {
      if (error instanceof Mismatch) return reject(`the change event does not fit its schema: /${side}${error}`)
      throw error
    }
    row.takeSchema(schema, false)
    return true
  })
}
