import type { Fields } from '../../api/fields.js'
import { getField, hasFields } from '../../api/fields.js'
import { reject } from '../../api/reject.js'
import { messageOf } from '../../common/errors.js'
import { AvroSchema } from '../../formats/avro/schema.js'
import type { AvroType } from '../../formats/avro/types.js'
import { decodeJson } from '../../formats/json/parse.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import type { Schema } from '../../formats/schema.js'
import type { Edit } from '../../formats/types/edits.js'
import { Mismatch } from '../../formats/types/mismatch.js'
import { withoutNull } from '../../formats/types/value-type.js'
import type { Step } from '../contract/row.js'
import { eachRow } from '../runtime/each-row.js'
import { editedSchema } from '../runtime/editing.js'
import { avroOfConnect, revive, withLogicalTypes } from './connect.js'
import type { Deletes } from './settings.js'
import { warnOfPlaceholders } from './stand-ins.js'

/** Turns Debezium's change events into the rows that they are about. */

const DELETED = '__deleted'
const MAX_CONNECT_SCHEMAS = 1000

/** How the rows of one envelope schema are given. */
interface Rows {
  schema: Schema | undefined
  /** Set if their values are to be decoded. */
  type?: AvroType
  /** The columns of dates and times, or of lists of them. */
  times?: string[]
}

function timeColumnsOf({ valueType }: Schema): string[] {
  return (valueType.kind === 'record' ? valueType.fields : []).flatMap(({ name, type }) => {
    const own = withoutNull(type)
    const { kind } = own.kind === 'list' ? withoutNull(own.items) : own
    return kind === 'date' || kind === 'time' || kind === 'timestamp' ? name : []
  })
}

const isNumber = (value: unknown): boolean =>
  Array.isArray(value) ? value.some(isNumber) : typeof value === 'number' || typeof value === 'bigint'

/** MongoDB's connector gives a document as text. */
function documentIn(text: string): unknown {
  try {
    return decodeJson(Buffer.from(text), 0, Buffer.byteLength(text))
  } catch (error) {
    return reject(`the change event’s document cannot be read: ${messageOf(error)}`)
  }
}

export function rowsOf(row: Schema | undefined, deletes: Deletes): Rows {
  const decoded = row instanceof AvroSchema ? withLogicalTypes(row.type) : row
  const marks: Edit[] = [{ set: [DELETED], json: 'false' }]
  return {
    schema: deletes === 'mark' ? decoded?.edited(marks, { retypes: true, widens: false }) : decoded,
    type: decoded instanceof AvroSchema ? decoded.type : undefined,
    times: decoded instanceof AvroSchema ? timeColumnsOf(decoded) : undefined,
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

  return eachRow(name, `the step "${name}" takes the whole value apart`, (row, pass) => {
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
        `the change event is ${event.op === 't' ? 'a truncate' : 'of another kind'}, which has no row. To leave those out, filter by value${isWrapped ? '.payload' : ''}.op first.`,
      )
    const isDelete = event.op === 'd'
    if (isDelete && deletes !== 'mark') {
      if (deletes === 'tombstone' && record.key === null && row.input && !('file' in row.input.raw.source))
        return reject('the delete has no key, so it cannot be a tombstone. Set params.deletes to drop or mark.')
      record.value = null
      return deletes === 'tombstone'
    }
    const side = isDelete ? 'before' : 'after'
    const given = typeof event[side] === 'string' ? documentIn(event[side]) : event[side]
    if (!hasFields(given)) return reject(`the change event has no row in "${side}"`)
    const envelope =
      row.schema && row.edits ? editedSchema(row.schema, row.edits, { retypes: false, widens: false }) : row.schema
    const { schema, type, times = [] } = rowsFor(envelope, isWrapped ? value.schema : undefined)
    try {
      const fields = type ? (revive(type, given) as Fields) : given
      warnOfPlaceholders(given, fields, message => pass.warn(message))
      for (const column of times)
        if (isNumber(fields[column]))
          pass.warn(
            `some values of the column "${column}" have no ISO form, as infinity and a time of over 24 hours have none, so they stay the numbers that Debezium sent`,
          )
      record.value = deletes === 'mark' ? { ...fields, [DELETED]: isDelete } : fields
    } catch (error) {
      if (error instanceof Mismatch) return reject(`the change event does not fit its schema: /${side}${error}`)
      throw error
    }
    row.takeSchema(schema, false)
    return true
  })
}
