import { describe, expect, test } from 'vitest'
import { counting, gate, QUICK, reminder, situation } from './situation.js'

const source = { time: QUICK }
const other = { other: { topics: ['other'], time: QUICK } }

describe('a window after a merge', () => {
  test(
    'waits for a source that is in an outage, and goes on without one that is idle',
    situation({ in: 1, other: 2 }, async job => {
      let isDown = true
      job.write('in', 0, 1, 50)
      job.write('other', 0, 2)
      const sources = { other: { ...other.other, steps: [{ transformer: 'gate' }] } }
      await job.serve({ source, sources, steps: [{ merge: 'other' }, counting()] }, { gate: gate(() => isDown) })
      await job.wait(15)
      expect(job.counts()).toEqual([])
      isDown = false
      await job.until(() => job.counts().length > 0)
      expect([job.counts(), job.deadLetters()]).toEqual([['a 0 2'], []])
    }),
  )

  test(
    'passes by an earlier window whose source is idle, as far as that window’s results allow',
    situation({ in: 1, other: 1 }, async job => {
      job.write('in', 0, 1, 50)
      job.write('other', 0, 35)
      const steps = [counting({ size: '20s' }), { compute: { '/k': 'value.key' } }].map((step, at) => ({
        ...step,
        name: `own${at}`,
      }))
      await job.serve({
        source,
        sources: { other: { ...other.other, steps } },
        steps: [{ merge: 'other' }, counting()],
      })
      await job.until(() => job.counts().length > 0)
      await job.wait(15)
      expect([job.counts(), job.deadLetters()]).toEqual([['a 0 1'], []])
    }),
  )

  test(
    'keeps its state when the merge is added and removed, but two such replicas do not share the group',
    situation({ in: 1, other: 1 }, async job => {
      const [plain, merged] = [
        { source, steps: [counting()] },
        { source, sources: other, steps: [{ merge: 'other' }, counting()] },
      ]
      job.write('in', 0, 1)
      job.write('other', 0, 2)
      const first = await job.serve(plain)
      await job.until(() => job.committed('in', 0) === 1)
      const second = await job.serve(merged)
      await job.until(() => job.log.includes('cannot share the work'))
      await job.stop(first)
      await job.until(() => job.committed('other', 0) === 1)
      await job.stop(second)
      job.write('in', 0, 3)
      expect([await job.finish(plain), job.counts()]).toEqual(['finished', ['a 0 3']])
    }),
  )
})

test(
  'a timer in one branch does not keep an idle partition’s watermark from a window in another',
  situation({ in: 2 }, async job => {
    job.write('in', 0, 1)
    job.write('in', 1, [50, 'none'])
    const steps = [{ branch: [{ name: 'later', transformer: 'later', timers: 'event' }] }, counting()]
    await job.serve({ source, steps }, { later: reminder(5) })
    await job.until(() => job.results().length > 0)
    expect(job.counts()).toEqual(['a 0 1'])
  }),
)

test(
  'a bounded run waits for the last stage of a branch, and reads on when a branch has been added',
  situation({ in: 2 }, async job => {
    let isDown = true
    job.write('in', 0, 1)
    const moved = { name: 'moved', repartition: 'value.k' }
    expect(await job.finish({ source, steps: [moved] })).toBe('finished')
    job.write('in', 0, 20)
    const steps = [{ branch: [counting(), { transformer: 'gate' }] }, moved]
    const replica = await job.serve({ source: { ...source, end: 'latest' }, steps }, { gate: gate(() => isDown) })
    await job.wait(15)
    expect([replica.isRunning, job.results().length]).toEqual([true, 2])
    isDown = false
    expect([await job.outcomeOf(replica), job.results().at(-1).count]).toEqual(['finished', 1])
  }),
)

test(
  'a tombstone that passes goes along its own line, and is written once',
  situation({ in: 1, other: 1 }, async job => {
    for (const topic of ['in', 'other']) job.send(topic, 0, [{ key: topic, value: null, timestamp: Date.now() }])
    const steps = [
      { branch: [counting()] },
      { branch: [{ merge: 'other' }] },
      { merge: 'other' },
      { name: 'moved', repartition: 'value.k' },
    ]
    await job.finish({
      source: { ...source, tombstones: 'pass' },
      sources: { other: { ...other.other, tombstones: 'pass' } },
      steps,
    })
    expect(
      job.broker
        .read('out')
        .map(({ key, value }) => [String(key), value])
        .sort(),
    ).toEqual([
      ['in', null],
      ['other', null],
    ])
  }),
)
