import type { Fields } from '../../api/fields.js'
import { getField, hasFields } from '../../api/fields.js'
import { reject } from '../../api/reject.js'
import { messageOf } from '../../common/errors.js'
import { AvroSchema } from '../../formats/avro/schema.js'
import type { AvroType } from '../../formats/avro/types.js'
import { decodeJson } from '../../formats/json/parse.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import type { Schema } from '../../formats/schema.js'
import { editedSchema } from '../../formats/types/edit-history.js'
import type { Edit } from '../../formats/types/edits.js'
import { Mismatch } from '../../formats/types/mismatch.js'
import { withoutNull } from '../../formats/types/value-type.js'
import type { Pass, Row, Step } from '../contract/row.js'
import { eachRow } from '../runtime/each-row.js'
import { avroOfConnect, revive, withLogicalTypes } from './connect.js'
import type { Deletes } from './settings.js'
import { warnOfPlaceholders } from './stand-ins.js'

/** Turns Debezium's change events into the rows that they are about. */

const DELETED = '__deleted'
const MAX_CONNECT_SCHEMAS = 1000

/** The schema of the rows inside one envelope schema, and how to decode them. */
interface Rows {
  schema: Schema | undefined
  /** Set if the rows' values are to be decoded. */
  type?: AvroType
  /** The columns of dates and times, or of lists of those. */
  times?: string[]
}

type Side = 'before' | 'after'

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

/** Finds the rows' schema from the envelope's, and remembers it. */
class RowSchemas {
  private readonly byEnvelope = new WeakMap<Schema, Rows>()
  private readonly byConnectJson = new Map<string, Rows>()

  constructor(private readonly deletes: Deletes) {}

  /** `connect` is the schema that Connect's JSON converter sends beside the payload, if it does. */
  for({ schema, edits }: Row, connect: unknown): Rows {
    const envelope = schema && edits ? editedSchema(schema, edits, { retypes: false, widens: false }) : schema
    if (hasFields(connect)) return this.ofConnect(connect)
    if (!envelope) return { schema: undefined }
    if (!this.byEnvelope.has(envelope))
      this.byEnvelope.set(envelope, rowsOf(envelope.fieldSchema('after'), this.deletes))
    return this.byEnvelope.get(envelope) as Rows
  }

  private ofConnect(connect: Fields): Rows {
    const { byConnectJson: known } = this
    const after = [connect.fields].flat().find(field => getField(field, ['field']) === 'after')
    if (!hasFields(after) || after.type !== 'struct') return { schema: undefined }
    const text = stringifyJson(after)
    if (known.size >= MAX_CONNECT_SCHEMAS) known.clear()
    if (!known.has(text)) known.set(text, rowsOf(withLogicalTypes(avroOfConnect(after)), this.deletes))
    return known.get(text) as Rows
  }
}

/** Rejects anything but a create, a snapshot's read, an update or a delete. */
function checkedEvent(event: unknown, isWrapped: boolean): Fields {
  if (!hasFields(event) || typeof event.op !== 'string') return reject('it is not a change event: it has no "op"')
  if (['c', 'r', 'u', 'd'].includes(event.op)) return event
  return reject(
    `the change event is ${event.op === 't' ? 'a truncate' : 'of another kind'}, which has no row. To leave those out, filter by value${isWrapped ? '.payload' : ''}.op first.`,
  )
}

function rowIn(event: Fields, side: Side): Fields {
  const given = typeof event[side] === 'string' ? documentIn(event[side]) : event[side]
  return hasFields(given) ? given : reject(`the change event has no row in "${side}"`)
}

/** Decodes a row's logical types, and warns of the values that are only stand-ins. */
function decodeRow(given: Fields, side: Side, { type, times = [] }: Rows, pass: Pass): Fields {
  try {
    const fields = type ? (revive(type, given) as Fields) : given
    warnOfPlaceholders(given, fields, message => pass.warn(message))
    for (const column of times)
      if (isNumber(fields[column]))
        pass.warn(
          `some values of the column "${column}" have no ISO form, as infinity and a time of over 24 hours have none, so they stay the numbers that Debezium sent`,
        )
    return fields
  } catch (error) {
    if (error instanceof Mismatch) return reject(`the change event does not fit its schema: /${side}${error}`)
    throw error
  }
}

/** Makes the record a tombstone, and says whether to keep it. */
function unwrapDelete({ record, input }: Row, deletes: Deletes): boolean {
  if (deletes === 'tombstone' && record.key === null && input && !('file' in input.raw.source))
    return reject('the delete has no key, so it cannot be a tombstone. Set params.deletes to drop or mark.')
  record.value = null
  return deletes === 'tombstone'
}

/** Connect's JSON converter may wrap the event, to send its schema too. */
const isWrapper = (value: unknown): value is Fields => hasFields(value) && 'payload' in value && 'schema' in value

export function unwrapStep(name: string, deletes: Deletes): Step {
  const schemas = new RowSchemas(deletes)
  return eachRow(name, `the step "${name}" takes the whole value apart`, (row, pass) => {
    const { record } = row
    const wrapper = isWrapper(record.value) ? record.value : undefined
    const payload = wrapper ? wrapper.payload : record.value
    if (payload === null) {
      record.value = null
      return deletes === 'tombstone'
    }
    const event = checkedEvent(payload, wrapper !== undefined)
    const isDelete = event.op === 'd'
    if (isDelete && deletes !== 'mark') return unwrapDelete(row, deletes)
    const side = isDelete ? 'before' : 'after'
    const given = rowIn(event, side)
    const rows = schemas.for(row, wrapper?.schema)
    const fields = decodeRow(given, side, rows, pass)
    record.value = deletes === 'mark' ? { ...fields, [DELETED]: isDelete } : fields
    row.takeSchema(rows.schema, false)
    return true
  })
}
