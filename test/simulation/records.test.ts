import { expect, test } from 'vitest'
import { START } from './scenario.js'
import { situation } from './situation.js'

test(
  'tombstones count for nothing towards the bytes of a batch, wherever they stand in a fetch',
  situation({ in: 1 }, async job => {
    const [large, tombstone] = ['x'.repeat(500_000), null].map(value => ({ key: 'a', value, timestamp: START }))
    job.send('in', 0, [large, ...Array(50).fill(tombstone)])
    const size = records => ({ results: [{ value: { size: records.length } }] })
    await job.finish({ source: { tombstones: 'transform' }, steps: [{ transformer: 'size' }] }, { size })
    expect(job.results()).toEqual([{ size: 51 }])
  }),
)

test(
  'a key of bytes that are not text is a dead letter for a sink with JSON keys, and is not written as another key',
  situation({ in: 1 }, async job => {
    const keys = [Buffer.from('é'), Buffer.from([0, 0x80])]
    job.send(
      'in',
      0,
      keys.map((key, n) => ({ key, value: { n }, timestamp: START })),
    )
    await job.finish({ sink: { topic: 'out', keyFormat: 'json' } })
    expect([job.results(), job.deadLetters()]).toMatchObject([[{ n: 0 }], [{ value: { n: 1 }, code: 'encode_failed' }]])
  }),
)
