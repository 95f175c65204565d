import { expect, test } from 'vitest'
import { Bounds } from '../../src/connectors/kafka/source/bounds.js'

/** Two brokers that each lead one partition, and gain a record for every answer. No real ones keep to an order so exactly. */
function clusterFor(order, ends, committed) {
  const partitions = order.map(partition => ({ topic: 't', partition }))
  return {
    refresh: async () => {},
    partitionsOf: () => partitions,
    leaderOf: ({ partition }) => `broker ${partition}`,
    atCoordinator: (_, ask) => ask(),
    async send(_to, _channel, api, { topics }) {
      if (api.name === 'OffsetFetch') {
        const answer = each => ({ ...each, errorCode: 0, offset: committed[each.partition], metadata: '' })
        return { errorCode: 0, partitions: partitions.map(answer) }
      }
      const [{ partition }] = topics[0].partitions
      return { responses: [{ topic: 't', partitions: [{ partition, errorCode: 0, offset: ++ends[partition] }] }] }
    },
  }
}

test('bounded replicas that took their ends at the same time do not wait for each other', async () => {
  const [ends, committed] = [[0, 0], []]
  const extent = { groupId: 'g', topics: ['t'], startOf: () => 'earliest', end: 'latest' }
  const replicas = [0, 1].map(own => new Bounds(clusterFor([own, 1 - own], ends, committed), extent, { info() {} }))
  const signal = AbortSignal.timeout(10_000)
  await Promise.all(replicas.map(bounds => bounds.settle(signal)))
  for (const partition of [0, 1]) {
    const endFor = replica => replicas[replica].endOf({ topic: 't', partition })
    // Each owns the partition on which the other's end lies beyond its own.
    expect(endFor(partition)).toBeLessThan(endFor(1 - partition))
    committed[partition] = endFor(partition)
  }
  await expect(Promise.all(replicas.map(bounds => bounds.reached(signal)))).resolves.toHaveLength(2)
})
