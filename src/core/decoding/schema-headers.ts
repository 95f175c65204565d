/** Confluent's deserializers believe these headers before the id in front of a key or value, so a stale one misleads them. */

import type { Header } from '../../api/types.js'
import { readHeaders } from '../../formats/record-batch/headers.js'
import { GUID_HEADER_BYTES } from '../../formats/registry/framing.js'
import type { RawRecord } from '../../model/raw-record.js'
import { keyOf, payloadOf } from '../../model/raw-record.js'

const KEY_SCHEMA_ID = '__key_schema_id'
const VALUE_SCHEMA_ID = '__value_schema_id'

/** A key or value as it was written. */
interface Written {
  bytes: Buffer | null
  namesOwnSchema: boolean
}

export const namesSchema = ({ key }: Header): boolean => key === VALUE_SCHEMA_ID || key === KEY_SCHEMA_ID

const areEqual = (a: Uint8Array | string | null, b: Uint8Array | string | null): boolean =>
  a === null || b === null ? a === b : Buffer.from(a).equals(Buffer.from(b))

/** What Millrace writes through the registry names its own schema. In other formats, an input's header holds only for the input's bytes. */
export function withoutStaleSchemas(headers: Header[], key: Written, value: Written, raw?: RawRecord): Header[] {
  return headers.filter(header => {
    if (!namesSchema(header)) return true
    const isKey = header.key === KEY_SCHEMA_ID
    const { bytes, namesOwnSchema } = isKey ? key : value
    if (namesOwnSchema) return false
    const isCopied = raw && readHeaders(raw).some(own => own.key === header.key && areEqual(own.value, header.value))
    return !isCopied || areEqual(bytes, isKey ? keyOf(raw) : payloadOf(raw))
  })
}

export function schemaHeaderOf(raw: RawRecord, part: 'key' | 'value'): Buffer | undefined {
  if (raw.headersEnd - raw.headersStart < KEY_SCHEMA_ID.length + GUID_HEADER_BYTES) return undefined
  const name = part === 'key' ? KEY_SCHEMA_ID : VALUE_SCHEMA_ID
  if (!raw.bytes.subarray(raw.headersStart, raw.headersEnd).includes(name)) return undefined
  return readHeaders(raw).findLast(header => header.key === name)?.value ?? undefined
}
