/** A dead letter in a directory: one line of JSON. Bytes that are not UTF-8 are given in base64 as well. */

import { isUtf8 } from 'node:buffer'
import type { DeadLetter } from './dead-letter.js'

interface Line {
  code: string
  reason: string
  step: string
  stack?: string
  source: ({ file: string; line: number } | { topic: string; partition: number; offset: number }) & {
    name?: string
    last?: number
    timestamp?: number
  }
  raw: string | null
  rawBase64?: string
  columns?: string[]
  delimiter?: string
  schema?: string
  namespaces?: string
  key?: string
  keyBase64?: string
  headers?: { key: string; value: string | null; valueBase64?: string }[]
  payloadOmitted?: true
  payloadCrc32?: number
  replayable?: false
  carried?: string
  pipeline: string
  time: string
  attempts: number
  version: number
}

const base64Of = (bytes: Buffer | null): string | undefined =>
  bytes && !isUtf8(bytes) ? bytes.toString('base64') : undefined

function bytesOf(text: string | null | undefined, base64: string | undefined): Buffer | null {
  if (base64 !== undefined) return Buffer.from(base64, 'base64')
  return text === undefined || text === null ? null : Buffer.from(text)
}

export function toLine(letter: DeadLetter): string {
  const { code, reason, step, stack, source, place, key, value, headers, pipeline, attempts, version } = letter
  const { columns, delimiter, schema, namespaces } = 'file' in source ? source : ({} as Partial<Line>)
  const origin =
    'file' in source
      ? { file: source.file, line: place }
      : { topic: source.topic, partition: source.partition, offset: place, timestamp: letter.timestamp }
  const line: Line = {
    code,
    reason,
    step,
    source: { ...origin, name: letter.sourceName, last: letter.lastPlace },
    raw: value?.toString() ?? null,
    rawBase64: base64Of(value),
    columns,
    delimiter,
    schema,
    namespaces,
    key: key?.toString(),
    keyBase64: base64Of(key),
    headers:
      headers.length === 0
        ? undefined
        : headers.map(each => ({
            key: each.key.toString(),
            value: each.value?.toString() ?? null,
            valueBase64: base64Of(each.value),
          })),
    payloadOmitted: letter.omitted || undefined,
    payloadCrc32: letter.checksum,
    replayable: letter.replayable ? undefined : false,
    carried: letter.content,
    stack,
    pipeline,
    time: new Date(letter.time).toISOString(),
    attempts,
    version,
  }
  return JSON.stringify(line)
}

/** Undefined for a line that is not a dead letter. */
export function fromLine(text: string): DeadLetter | undefined {
  try {
    const line: Line = JSON.parse(text)
    const { source, columns, delimiter, schema, namespaces } = line
    if ([line.code, line.reason, line.step, line.pipeline].some(field => typeof field !== 'string')) return undefined
    const time = Date.parse(line.time) || 0
    return {
      version: line.version,
      pipeline: line.pipeline,
      code: line.code,
      reason: line.reason,
      step: line.step,
      stack: line.stack,
      time,
      source:
        'file' in source
          ? { file: source.file, columns, delimiter, schema, namespaces }
          : { topic: source.topic, partition: source.partition },
      place: 'file' in source ? source.line : source.offset,
      lastPlace: source.last,
      timestamp: source.timestamp ?? time,
      key: bytesOf(line.key, line.keyBase64),
      value: bytesOf(line.raw, line.rawBase64),
      headers: (line.headers ?? []).map(each => ({
        key: Buffer.from(each.key),
        value: bytesOf(each.value, each.valueBase64),
      })),
      attempts: line.attempts,
      omitted: line.payloadOmitted === true,
      checksum: line.payloadCrc32,
      replayable: line.replayable !== false,
      sourceName: source.name,
      content: line.carried,
    }
  } catch {
    return undefined
  }
}
