import { afterEach, beforeEach, expect, test, vi } from 'vitest'
import { FetchLinger } from '../../src/connectors/kafka/fetching/linger.js'

beforeEach(() => vi.useFakeTimers())
afterEach(() => vi.useRealTimers())

test.each([
  ['has never committed hardly waits', { commits: false, writtenAt: 20 }, 4],
  ['left a partition out hardly waits', { askedForAll: false, writtenAt: 20 }, 4],
  ['commits waits half as long again as the writes took', { writtenAt: 20 }, 30],
  ['commits very fast still lets records gather', { writtenAt: 1 }, 4],
  ['commits slowly fetches within the bound', { writtenAt: 40 }, 50],
  ['is stuck in a commit fetches within the bound', { writtenAt: 5000 }, 50],
])('a caught-up reader that %s', async (_, { commits = true, askedForAll = true, writtenAt }, expectedMs) => {
  const linger = new FetchLinger()
  if (commits) linger.written()
  const started = performance.now()
  const waited = linger.gather(askedForAll).then(() => performance.now() - started)
  setTimeout(() => linger.written(), writtenAt)
  await vi.runAllTimersAsync()
  expect(await waited).toBe(expectedMs)
})
