/** An earlier release must be able to read what this one writes, so each codec must give back just what that release stored. */

import { readdirSync, readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { readMetadata, writeMetadata } from '../../src/connectors/kafka/group/offset-metadata.js'
import {
  CONTENT_HEADER,
  contentHeaderOf,
  failedContentOf,
  parseContentHeader,
  parseFailedContent,
} from '../../src/model/stored/content.js'
import { COMMON_LAYOUT } from '../../src/steps/contract/state.js'
import { DEDUPE_LAYOUT } from '../../src/steps/dedupe/kind.js'
import { JOIN_LAYOUT } from '../../src/steps/join/layout.js'
import { RETRY_LAYOUT } from '../../src/steps/module/retry-layout.js'
import { TIMERS_LAYOUT } from '../../src/steps/module/timers.js'
import { FIXED_WINDOWS_LAYOUT, SESSIONS_LAYOUT } from '../../src/steps/window/layout.js'

const folder = new URL('e60836d/', import.meta.url)
const samples = readdirSync(folder)
  .filter(name => name.startsWith('topics-'))
  .map(name => JSON.parse(readFileSync(new URL(name, folder), 'utf8')))
const recordsOf = ending =>
  samples.flatMap(({ topics }) =>
    Object.entries(topics).flatMap(([topic, records]) => (topic.endsWith(ending) ? records : [])),
  )
const headersOf = ending =>
  recordsOf(ending).flatMap(({ headers }) => headers.find(([key]) => key === CONTENT_HEADER)?.[1] ?? [])

/** By the name of a sample's step. A module may have timers and retries at once. */
const LAYOUTS = {
  hopping: FIXED_WINDOWS_LAYOUT,
  reducer: FIXED_WINDOWS_LAYOUT,
  sessions: SESSIONS_LAYOUT,
  join: JOIN_LAYOUT,
  dedupe: DEDUPE_LAYOUT,
  timers: { ...TIMERS_LAYOUT, ...RETRY_LAYOUT },
  flaky: RETRY_LAYOUT,
}

test('the records of internal topics', () => {
  const headers = headersOf('.repartition')
  expect(headers.map(text => JSON.parse(contentHeaderOf(parseContentHeader(text))))).toEqual(
    headers.map(text => JSON.parse(text)),
  )
  expect(new Set(headers.map(text => parseContentHeader(text).kind))).toEqual(
    new Set(['repartitioned', 'totals', 'report', 'broadcast']),
  )
})

test('what dead letters keep of a later stage', () => {
  const headers = headersOf('-dead')
  expect(headers.map(text => JSON.parse(failedContentOf(parseFailedContent(text))))).toEqual(
    headers.map(text => JSON.parse(text)),
  )
  expect(headers.length).toBeGreaterThan(2)
})

test('offset metadata with time', () => {
  const texts = samples.flatMap(({ offsets }) => Object.values(offsets).flat())
  const again = texts.map(metadata => writeMetadata(readMetadata({ metadata, offset: JSON.parse(metadata).offset })))
  const parsed = text => JSON.parse(text, (key, value) => (key === 'sent' ? typeof value : value))
  expect(again.map(parsed)).toEqual(texts.map(parsed))
})

test.each(Object.entries(LAYOUTS))('the state of %s, in a layout whose letters all differ', (step, own) => {
  const collections = Object.values({ ...own, ...COMMON_LAYOUT })
  const entries = recordsOf(`.${step}.changelog`).filter(({ value }) => value !== null)
  const again = entries.map(({ key, value }) => {
    const { values } = collections.find(({ letter }) => letter === key[0])
    return values ? values.encode(values.decode(value)) : value
  })
  expect(again.map(text => JSON.parse(text))).toEqual(entries.map(({ value }) => JSON.parse(value)))
  expect([entries.length > 0, new Set(collections.map(({ letter }) => letter)).size]).toEqual([
    true,
    collections.length,
  ])
})
