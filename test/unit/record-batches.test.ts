import { gzipSync } from 'node:zlib'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { ByteWriter } from '../../src/common/bytes/byte-writer.js'
import { Frames } from '../../src/connectors/kafka/client/frames.js'
import { compress, decompress } from '../../src/formats/compression/codecs.js'
import { eachRecord } from '../../src/formats/reading/unpack.js'
import { selectCommitted } from '../../src/formats/record-batch/committed.js'
import { readHeaders, writeHeaders, writeSized } from '../../src/formats/record-batch/headers.js'
import { AT, CODECS, CONTROL, HEADER_BYTES, writeInt64 } from '../../src/formats/record-batch/layout.js'
import { BatchWriter, loneBatchBytes, stamp, takeBatch } from '../../src/formats/record-batch/write.js'
import { keyOf, payloadOf } from '../../src/model/raw-record.js'

const bytes = fc.uint8Array({ maxLength: 300, size: 'max' }).map(each => Buffer.from(each))
const records = fc.array(
  fc.record({
    key: fc.option(bytes),
    value: fc.option(bytes),
    headers: fc.array(fc.record({ key: fc.string({ unit: 'grapheme' }), value: fc.option(bytes) }), { maxLength: 3 }),
    timestamp: fc.integer({ min: 0, max: 2 ** 50 }),
  }),
  { minLength: 1 },
)

function batchOf(list, { codec = 'none', offset = 0, producerId = 1, attributes = 0 } = {}) {
  const out = new ByteWriter()
  const writer = new BatchWriter(out)
  for (const { key = null, value = null, headers = [], timestamp = 0 } of list) {
    const body = new ByteWriter()
    writeSized(key, body)
    writeSized(value, body)
    writeHeaders(headers, body)
    writer.add(timestamp, body.bytes, 0, body.at)
  }
  writer.finish(codec)
  const batch = out.view()
  writeInt64(batch, offset, 0)
  batch[AT.attributes + 1] |= attributes
  stamp(batch, BigInt(producerId), 0, 0)
  return batch
}

const rawIn = (batches, from = 0) => [
  ...eachRecord({ bytes: batches, framing: { kind: 'topic', topic: 't', partition: 0 }, from, to: 2 ** 50 }),
]
const recordsIn = batches =>
  rawIn(batches).map(raw => ({
    key: keyOf(raw),
    value: payloadOf(raw),
    headers: readHeaders(raw),
    timestamp: raw.timestamp,
  }))

describe('the record batch codec', () => {
  test('reads back what it wrote, under every codec', () => {
    fc.assert(
      fc.property(records, fc.constantFrom(...CODECS), (list, codec) => {
        const doubled = [...list, ...list]
        expect(recordsIn(batchOf(doubled, { codec }))).toEqual(doubled)
      }),
      { numRuns: 100 },
    )
  })

  test('joins small batches in order, and never past the limit', () => {
    fc.assert(
      fc.property(fc.array(records, { minLength: 1, maxLength: 5 }), fc.constantFrom('none', 'lz4'), (lists, codec) => {
        const queue = lists.map(list => ({ bytes: batchOf(list), deferred: { codec, maxBytes: 20_000 } }))
        const joined = []
        while (queue.length > 0) joined.push(takeBatch(queue))
        expect(joined.flatMap(recordsIn)).toEqual(lists.flat())
        for (const batch of joined) expect(batch.length).toBeLessThanOrEqual(20_000)
      }),
      { numRuns: 40 },
    )
  })

  test('knows the size of a lone record’s batch to the byte', () => {
    for (const size of [0, 50, 57, 58, 8180, 8184, 8185, 70_000]) {
      const batch = batchOf([{ value: Buffer.alloc(size) }])
      const [raw] = rawIn(batch)
      expect(loneBatchBytes(raw.headersEnd - (raw.keyEnd - 1))).toBe(batch.length)
    }
  })

  test('never passes on a batch with a changed bit', () => {
    fc.assert(
      fc.property(records, fc.nat(), fc.nat(7), (list, place, bit) => {
        const batch = batchOf(list)
        batch[AT.checksum + (place % (batch.length - AT.checksum))] ^= 1 << bit
        expect(selectCommitted(batch, 0, [])).toEqual({ runs: [], next: 0, damaged: true })
      }),
    )
  })

  test('accounts for each record of a batch whose contents are damaged, without throwing', () => {
    fc.assert(
      fc.property(records, fc.constantFrom(...CODECS), fc.nat(), fc.nat(255), (list, codec, place, byte) => {
        const batch = batchOf([...list, ...list], { codec })
        batch[HEADER_BYTES + (place % (batch.length - HEADER_BYTES))] = byte
        const offsets = rawIn(batch).map(raw => raw.offset)
        expect(offsets).toEqual([...Array(2 * list.length).keys()])
      }),
    )
  })

  test('wraps sequence numbers at 2^31', () => {
    expect(stamp(batchOf([{}, {}, {}]), 1n, 0, 2 ** 31 - 1)).toBe(2)
  })

  test('walks a batch of 200,000 records', () => {
    expect(rawIn(batchOf(Array(200_000).fill({})), 199_998).map(raw => raw.offset)).toEqual([199_998, 199_999])
  })

  test.each(['gzip', 'snappy', 'lz4', 'zstd'])('refuses %s that would grow past the limit', codec => {
    const zeros = Buffer.alloc(129 * 1024 * 1024)
    expect(() => decompress(codec, codec === 'gzip' ? gzipSync(zeros, { level: 1 }) : compress(codec, zeros))).toThrow(
      'over the limit of 128 MiB',
    )
  })
})

describe('the aborted-record filter', () => {
  const marker = (offset, producerId, aborts) =>
    batchOf([{ key: Buffer.of(0, 0, 0, aborts ? 0 : 1) }], { offset, producerId, attributes: CONTROL })

  /** Plays interleaved transactions into a log, noting what a broker would. Every key looks like an abort marker's. */
  function play(moves) {
    const log = { batches: [], aborted: [], visible: [] }
    const open = new Map()
    const finish = (producerId, aborts) => {
      const offsets = open.get(producerId)
      if (!offsets) return
      if (aborts) log.aborted.push({ producerId, firstOffset: offsets[0], lastOffset: log.batches.length })
      else log.visible.push(...offsets)
      log.batches.push(marker(log.batches.length, producerId, aborts))
      open.delete(producerId)
    }
    for (const [producerId, move] of moves) {
      if (move !== 'write') finish(producerId, move === 'abort')
      else {
        open.set(producerId, [...(open.get(producerId) ?? []), log.batches.length])
        log.batches.push(batchOf([{ key: Buffer.alloc(4) }], { offset: log.batches.length, producerId }))
      }
    }
    for (const producerId of [...open.keys()]) finish(producerId, true)
    return log
  }

  test('gives just the committed records, from any offset, whatever order transactions ended in', () => {
    // As numbers, the last two would be the same.
    const producers = fc.constantFrom(0n, 2n ** 53n, 2n ** 53n + 1n)
    const moves = fc.array(fc.tuple(producers, fc.constantFrom('write', 'write', 'abort', 'commit')), {
      maxLength: 40,
      size: 'max',
    })
    fc.assert(
      fc.property(moves, fc.nat(20), (list, from) => {
        const { batches, aborted, visible } = play(list)
        const fetched = Buffer.concat(batches.slice(from))
        const { runs, next } = selectCommitted(
          fetched,
          from,
          aborted.filter(each => each.lastOffset >= from),
        )
        const offsets = runs.flatMap(([start, end]) => rawIn(fetched.subarray(start, end)).map(raw => raw.offset))
        expect(offsets).toEqual(visible.filter(offset => offset >= from).sort((a, b) => a - b))
        expect(next).toBe(Math.max(from, batches.length))
      }),
    )
  })

  test('leaves a cut-off last batch for the next fetch, and passes the end of one that compaction has thinned', () => {
    const thinned = batchOf([{}], { offset: 10 })
    thinned.writeInt32BE(7, AT.lastOffsetDelta)
    stamp(thinned, 1n, 0, 0)
    const fetched = Buffer.concat([thinned, batchOf([{}], { offset: 18 }).subarray(0, 40)])
    expect(selectCommitted(fetched, 12, [])).toMatchObject({ next: 18, damaged: false })
  })
})

test('replies are put together however the socket cuts them', () => {
  fc.assert(
    fc.property(
      fc.array(fc.uint8Array({ minLength: 4, maxLength: 50 })),
      fc.integer({ min: 1, max: 70 }),
      (replies, step) => {
        const found = []
        const frames = new Frames(true, frame => found.push([...frame]))
        const stream = Buffer.concat(replies.flatMap(reply => [Buffer.of(0, 0, 0, reply.length), reply]))
        for (let at = 0; at < stream.length; ) {
          const count = stream.copy(frames.target(), 0, at, at + step)
          frames.advance(count)
          at += count
        }
        expect(found).toEqual(replies.map(reply => [...reply]))
      },
    ),
  )
})

test('a record whose header runs past its end is lost, and takes no bytes from the next', () => {
  const batch = batchOf([{ headers: [{ key: 'k', value: Buffer.from('v') }] }, { value: Buffer.from('next') }])
  batch[batch.indexOf('k\x02v', HEADER_BYTES) + 1] = 8
  expect(rawIn(batch).map(raw => raw.broken)).toEqual(['its batch is malformed', 'its batch is malformed'])
})

test('zstd is read in several frames, and checked against its checksum', () => {
  const frames = ['one', 'two'].map(text => compress('zstd', Buffer.from(text.repeat(500_000))))
  expect(String(decompress('zstd', Buffer.concat(frames)))).toBe('one'.repeat(500_000) + 'two'.repeat(500_000))
  const withWrongChecksum = Buffer.from('28b52ffd2401090000' + '61' + '00000000', 'hex')
  expect(() => decompress('zstd', withWrongChecksum)).toThrow('damaged (error 22)')
})
