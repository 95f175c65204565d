import fc from 'fast-check'
import { expect, test } from 'vitest'
import { assign } from '../../src/connectors/kafka/group/assignor.js'
import { range } from '../support/millrace.js'

const partitionsOf = (topics, count) => topics.flatMap(topic => range(count).map(partition => ({ topic, partition })))
const member = (memberId, owned = [], generation = 1, topics = ['a', 'b']) => ({ memberId, topics, owned, generation })

test('a new member gets an even share, and nothing else moves', () => {
  fc.assert(
    fc.property(
      fc.integer({ min: 1, max: 6 }),
      fc.integer({ min: 1, max: 20 }),
      fc.boolean(),
      (members, count, together) => {
        const partitions = partitionsOf(['a', 'b'], count)
        const before = assign(
          range(members).map(n => member(`m${n}`)),
          partitions,
          together,
        )
        const after = assign(
          [...Array.from(before, ([id, owned]) => member(id, owned)), member('new', [], -1)],
          partitions,
          together,
        )
        const sizes = Array.from(after.values(), owned => owned.length)
        expect(new Set([...after.values()].flat())).toEqual(new Set(partitions))
        expect(sizes.reduce((sum, size) => sum + size)).toBe(partitions.length)
        expect(Math.max(...sizes) - Math.min(...sizes)).toBeLessThanOrEqual(together ? 2 : 1)
        for (const [id, owned] of before) expect(owned).toEqual(expect.arrayContaining(after.get(id)))
        for (const owned of together ? after.values() : [])
          expect(new Set(owned.map(each => each.partition)).size * 2).toBe(owned.length)
      },
    ),
  )
})

test('a stale claim loses to a later one, and a member gets only its own topics', () => {
  const [a0, a1, b0] = [...partitionsOf(['a'], 2), ...partitionsOf(['b'], 1)]
  const assigned = assign([member('woken', [a0], 1, ['a']), member('current', [a0], 5)], [a0, a1, b0], false)
  expect(Object.fromEntries(assigned)).toEqual({ woken: [a1], current: [a0, b0] })
})
