import fc from 'fast-check'
import { expect, test } from 'vitest'
import { bisect } from '../../src/core/engine/bisect.js'
import { range } from '../support/millrace.js'

async function sort(count, isBad, namesCulprit = false) {
  const seen = { settled: [], runs: 0, work: 0 }
  await bisect(
    range(count),
    () => false,
    async batch => {
      seen.runs++
      seen.work += batch.length
      const culprit = batch.findIndex(isBad)
      if (culprit < 0 || batch.length === 1) seen.settled.push(...batch.map(item => [item, culprit < 0]))
      return culprit < 0 ? 'passed' : { culprit: namesCulprit ? culprit : undefined }
    },
  )
  return seen
}

test('each item is settled once and in order, and a bad one only when it is alone', async () => {
  await fc.assert(
    fc.asyncProperty(
      fc.array(fc.nat(9), { maxLength: 200, size: 'max' }),
      fc.nat(10),
      fc.boolean(),
      async (items, badBelow, named) => {
        const { settled, runs } = await sort(items.length, index => items[index] < badBelow, named)
        expect(settled).toEqual(items.map((item, index) => [index, item >= badBelow]))
        expect(runs).toBeLessThanOrEqual(1.5 * items.length + 10)
      },
    ),
  )
})

test('one bad item in a thousand costs a few dozen runs', async () => {
  for (const bad of [0, 137, 999]) expect((await sort(1000, item => item === bad)).runs).toBeLessThan(40)
})

test.each([1, 2, 3, 10])('with every %ith item bad, the work stays near that of running each alone', async gap => {
  const { runs, work } = await sort(1000, item => item % gap === 0)
  expect(runs).toBeLessThan(1400)
  expect(work).toBeLessThan(5000)
})
