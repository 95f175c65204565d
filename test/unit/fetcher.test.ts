import { expect, onTestFinished, test } from 'vitest'
import { Fetcher, inputOf } from '../../src/connectors/kafka/fetching/fetcher.js'
import { AT, HEADER_BYTES, MAGIC, writeInt64 } from '../../src/formats/record-batch/layout.js'
import { stamp } from '../../src/formats/record-batch/write.js'
import { range } from '../support/millrace.js'
import { until } from '../support/wait.js'

const END = 3
const [LEADER, FOLLOWER] = [0, 1].map(port => ({ host: 'broker', port }))

/** The header of a batch with one record, which is all that a fetcher reads. */
function batchAt(offset) {
  const batch = Buffer.alloc(HEADER_BYTES)
  writeInt64(batch, offset, AT.baseOffset)
  batch.writeInt32BE(HEADER_BYTES - AT.leaderEpoch, AT.length)
  batch[AT.magic] = MAGIC
  stamp(batch, 1n, 0, 0)
  return batch
}

/** Reads partitions of three records from brokers that give nothing, but for what `answer` lays over that. */
function reading(count, answer, end = END) {
  const seen = { requests: [], offsets: range(count).map(() => 0), troubles: new Map(), failures: [], ends: [] }
  const nothing = {
    errorCode: 0,
    highWatermark: END,
    stableOffset: END,
    aborted: [],
    preferredReplica: -1,
    records: Buffer.alloc(0),
  }
  const cluster = {
    settings: {},
    leaderOf: () => LEADER,
    addressOf: id => [LEADER, FOLLOWER][id],
    topicIdOf: () => 'id',
    async refresh() {},
    hangUp() {},
    async send(to, _channel, { name }, { waitMs, partitions }) {
      if (name === 'ListOffsets')
        return { responses: [{ topic: 't', partitions: [{ partition: 0, errorCode: 0, offset: END }] }] }
      seen.requests.push(to.port)
      await new Promise(setImmediate)
      return {
        errorCode: 0,
        partitions: partitions.map((each, index) => ({
          ...each,
          ...nothing,
          ...answer({ ...each, to, waitMs, index }),
        })),
      }
    },
  }
  const over = new AbortController()
  onTestFinished(() => over.abort())
  const listener = {
    wants: () => true,
    roomBytes: () => 1,
    changed: () => new Promise(() => {}),
    push: ({ input, to }) => (seen.offsets[input.partition] = to),
    outOfRange: () => Promise.reject(new Error('out of range')),
    beginLook: () => ({ foundEnd: (_input, offset) => seen.ends.push(offset), failed() {} }),
    fail: error => seen.failures.push(error),
  }
  const reporter = {
    trouble: (subject, reason) => seen.troubles.set(subject, reason),
    recovered: subject => seen.troubles.delete(subject),
  }
  const fetcher = new Fetcher(cluster, listener, reporter, over.signal)
  for (const partition of range(count)) fetcher.read(inputOf({ topic: 't', partition }), 0, end)
  return Object.assign(seen, { done: () => until(() => seen.offsets.every(offset => offset === END), 'the end', 20) })
}

test('many backlogs in tiered storage, which serves one partition a fetch and needs a long wait, are all read', async () => {
  const seen = reading(20, ({ offset, waitMs, index }) =>
    index === 0 && waitMs >= 1500 ? { records: batchAt(offset) } : {},
  )
  await seen.done()
  expect([seen.troubles.size, seen.failures]).toEqual([0, []])
})

test('a partition that gives nothing below its stable offset backs off, and is reported until it does', async () => {
  let isStuck = true
  const seen = reading(1, ({ offset }) => (isStuck ? {} : { records: batchAt(offset) }))
  await until(() => seen.troubles.size > 0)
  expect([seen.troubles.get('reading t-0'), seen.requests.length < 10]).toEqual([
    expect.stringContaining('nothing at offset 0'),
    true,
  ])
  isStuck = false
  await seen.done()
  expect(seen.troubles.size).toBe(0)
})

test('a preferred read replica is followed', async () => {
  const seen = reading(1, ({ to, offset }) => (to === LEADER ? { preferredReplica: 1 } : { records: batchAt(offset) }))
  await seen.done()
  expect(seen.requests).toEqual([0, 1, 1, 1])
})

test('a follower that has stopped replicating does not make its partition look empty', async () => {
  let reached = 1
  const follower = offset => ({
    highWatermark: reached,
    stableOffset: reached,
    ...(offset < reached && { records: batchAt(offset) }),
  })
  const seen = reading(
    1,
    ({ to, offset }) => (to === LEADER ? { preferredReplica: 1 } : follower(offset)),
    Number.POSITIVE_INFINITY,
  )
  await until(() => seen.requests.length > 10)
  expect([seen.offsets, seen.ends]).toEqual([[1], []])
  reached = END
  await until(() => seen.ends.length > 0)
  expect(seen.ends[0]).toBe(END)
})

test('an error from a preferred replica, even "out of range", leads back to the leader', async () => {
  let asked = 0
  const seen = reading(1, ({ to, offset }) =>
    to === FOLLOWER ? { errorCode: 1 } : asked++ === 0 ? { preferredReplica: 1 } : { records: batchAt(offset) },
  )
  await seen.done()
  expect([seen.requests, seen.failures]).toEqual([[0, 1, 0, 0, 0], []])
})

test.each([0, 7])('a preferred replica that never serves, broker %i, is reported without a spin', async id => {
  const seen = reading(1, () => ({ preferredReplica: id }))
  await until(() => seen.troubles.size > 0)
  expect([seen.troubles.get('reading t-0'), seen.requests.length < 20]).toEqual([
    expect.stringContaining(`broker ${id}`),
    true,
  ])
})
