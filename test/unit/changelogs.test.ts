import { expect, test, vi } from 'vitest'
import { Changelogs } from '../../src/connectors/kafka/changelogs.js'

test('local state is kept for as long as the group confirms that it is ours, with or without commits', () => {
  const cluster = { topicIdOf: () => 'first' }
  const state = { drop: vi.fn(), inherited: [] }
  const changelogs = new Changelogs(cluster, [[{ name: 't', topic: 'log' }]], state)
  const dropped = (partitions, silentMs) => {
    state.drop.mockClear()
    changelogs.keepOnly(
      partitions.map(partition => ({ stage: 0, partition })),
      Date.now() - silentMs,
    )
    return state.drop.mock.calls.map(([task]) => task.partition)
  }
  expect(dropped([0, 1], 0)).toEqual([])
  expect(dropped([0], 0)).toEqual([1])
  expect(dropped([0], 3_600_000)).toEqual([0])
  cluster.topicIdOf = () => 'second'
  expect(dropped([0], 0)).toEqual([0])
})
