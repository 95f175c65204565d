/** A dead letter on a topic: the input's own key, value and headers, with the details of the failure in extra headers. */

import { readExactHeaders, type WritableHeader } from '../../formats/record-batch/headers.js'
import type { RawRecord } from '../../model/raw-record.js'
import { keyOf, payloadOf } from '../../model/raw-record.js'
import type { DeadLetter } from './dead-letter.js'

const PREFIX = 'millrace.'

export const isInputHeader = ({ key }: DeadLetter['headers'][number]): boolean =>
  key.toString('latin1', 0, PREFIX.length) !== PREFIX

export function headersOf(letter: DeadLetter): WritableHeader[] {
  const { source } = letter
  const place =
    'file' in source
      ? {
          'source.file': source.file,
          'source.line': letter.place,
          'source.columns': JSON.stringify(source.columns),
          'source.delimiter': source.delimiter,
          'source.schema': source.schema,
          'source.namespaces': source.namespaces,
        }
      : { 'source.topic': source.topic, 'source.partition': source.partition, 'source.offset': letter.place }
  const fields = {
    'error.code': letter.code,
    'error.reason': letter.reason,
    'error.step': letter.step,
    'error.stack': letter.stack || undefined,
    ...place,
    'source.name': letter.sourceName,
    'source.last': letter.lastPlace,
    'source.timestamp': letter.timestamp,
    pipeline: letter.pipeline,
    attempts: letter.attempts,
    'payload.omitted': letter.omitted || undefined,
    'payload.crc32': letter.checksum,
    replayable: letter.replayable && undefined,
    carried: letter.content,
    version: letter.version,
  }
  const ours = Object.entries(fields).flatMap(([name, value]) =>
    value === undefined ? [] : [{ key: PREFIX + name, value: String(value) }],
  )
  return [...letter.headers, ...ours]
}

function listOf(json: string | undefined): string[] | undefined {
  try {
    return json === undefined ? undefined : [...JSON.parse(json)].map(String)
  } catch {
    return undefined
  }
}

/** Undefined for a record that is not a dead letter. */
export function fromRecord(raw: RawRecord): DeadLetter | undefined {
  const headers = readExactHeaders(raw)
  const text = (name: string): string | undefined =>
    headers.findLast(header => header.key.toString() === PREFIX + name)?.value?.toString()
  const number = (name: string): number | undefined => (text(name) === undefined ? undefined : Number(text(name)))
  const [pipeline, code, file] = ['pipeline', 'error.code', 'source.file'].map(text)
  if (pipeline === undefined || code === undefined) return undefined
  return {
    version: number('version') ?? 1,
    pipeline,
    code,
    reason: text('error.reason') ?? '',
    step: text('error.step') ?? '',
    stack: text('error.stack'),
    time: raw.timestamp,
    source:
      file === undefined
        ? { topic: text('source.topic') ?? '', partition: Number(text('source.partition')) || 0 }
        : {
            file,
            columns: listOf(text('source.columns')),
            delimiter: text('source.delimiter'),
            schema: text('source.schema'),
            namespaces: text('source.namespaces'),
          },
    place: Number(text(file === undefined ? 'source.offset' : 'source.line')) || 0,
    lastPlace: number('source.last'),
    timestamp: number('source.timestamp') ?? raw.timestamp,
    key: keyOf(raw),
    value: payloadOf(raw),
    headers: headers.filter(isInputHeader),
    attempts: Number(text('attempts')) || 1,
    omitted: text('payload.omitted') === 'true',
    checksum: number('payload.crc32'),
    replayable: text('replayable') !== 'false',
    sourceName: text('source.name'),
    content: text('carried'),
  }
}
