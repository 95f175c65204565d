/** Decodes records for people to read. */

import { isUtf8 } from 'node:buffer'
import type { Fields } from '../../api/fields.js'
import { setOwn } from '../../api/fields.js'
import { messageOf } from '../../common/errors.js'
import type { Plan } from '../../config/plan/plan.js'
import type { TopicPartition } from '../../connectors/kafka/client/partitions.js'
import { PartDecoder } from '../../core/decoding/part-decoder.js'
import { withTextForNaN } from '../../formats/json/stringify.js'
import type { Reading, Writing } from '../../formats/kinds.js'
import { keyReadingOf, loadSchema } from '../../formats/kinds.js'
import { readHeaders } from '../../formats/record-batch/headers.js'
import type { Registry } from '../../formats/registry/client.js'
import type { RawRecord } from '../../model/raw-record.js'
import { keyOf, payloadOf } from '../../model/raw-record.js'

export interface Shown {
  topic: string
  partition: number
  offset: number
  timestamp: number
  key: unknown
  /** By name. A header that repeats has a list of values. */
  headers: Fields
  value: unknown
  /** Set if the key or the value did not decode, and is shown as it is. */
  error?: string
}

/** Text if the bytes are valid UTF-8, and otherwise the bytes. */
const asItIs = (bytes: Buffer | null): unknown => (bytes && isUtf8(bytes) ? bytes.toString() : bytes)

/** How to read back what a sink writes. Through the registry, each record names its own schema. */
export async function readingOfSink({ reading }: Plan, sink: Writing): Promise<Reading> {
  const isBare = sink.framing === 'none'
  const columns = sink.csv.columns ?? (await loadSchema(sink.schema))?.fieldNames
  return {
    ...reading,
    onTopic: true,
    format: sink.format,
    module: sink.module,
    framing: sink.framing,
    schema: isBare ? (sink.schema ?? reading.schema) : undefined,
    keySchema: isBare ? (sink.keySchema ?? reading.keySchema) : undefined,
    csv: { types: {}, decimalMark: '.', columns, delimiter: sink.csv.delimiter },
    xml: { arrays: [] },
  }
}

export async function readerFor(
  reading: Reading,
  keyFormat: string,
  registry: Registry | undefined,
): Promise<(raw: RawRecord) => Promise<Shown>> {
  const keyReading = keyReadingOf(reading, keyFormat)
  const decoders = {
    key: await PartDecoder.create(keyReading, 'key', registry),
    value: await PartDecoder.create(reading, 'value', registry),
  }
  return async raw => {
    const { topic, partition } = raw.source as TopicPartition
    let error = raw.broken
    // A record that is only shown counts as read at its timestamp, so an old record does not wait for a lagging registry.
    const readAt = performance.now() - Math.max(0, Date.now() - raw.timestamp)
    const decoded = async (part: 'key' | 'value', bytes: Buffer | null): Promise<unknown> => {
      if (!bytes) return null
      await decoders[part].prepare(raw, readAt)
      try {
        const value = decoders[part].decode(raw)
        return Buffer.isBuffer(value) ? asItIs(value) : withTextForNaN(value)
      } catch (cause) {
        error ??= `the ${part} does not decode: ${messageOf(cause)}`
        return asItIs(bytes)
      }
    }
    const headers: Fields = {}
    for (const { key, value } of readHeaders(raw))
      setOwn(headers, key, Object.hasOwn(headers, key) ? [headers[key], asItIs(value)].flat() : asItIs(value))
    const [key, value] = [await decoded('key', keyOf(raw)), await decoded('value', payloadOf(raw))]
    return { topic, partition, offset: raw.place, timestamp: raw.timestamp, key, headers, value, error }
  }
}
