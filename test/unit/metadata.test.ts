import { expect, test } from 'vitest'
import { Cluster } from '../../src/connectors/kafka/client/cluster.js'
import { newest } from '../../src/connectors/kafka/client/metadata.js'

const topic = (...leaders) => ({
  errorCode: 0,
  partitions: new Map(leaders.map(([leader, epoch], index) => [index, { leader, epoch }])),
})
const toldBy = teller => leader => leader === teller

test('a broker that is out of date takes back neither a leader nor a partition', () => {
  const known = topic([2, 5], [2, 0], [3, 0])
  expect(newest(known, topic([1, 4], [3, 1]), toldBy(1))).toEqual(topic([2, 5], [3, 1], [3, 0]))
})

test('a topic that was made anew is believed from its known leader', () => {
  expect(newest(topic([2, 5], [2, 5]), topic([1, 0]), toldBy(2))).toEqual(topic([1, 0]))
})

/** Three brokers, each with a view of the topic "t" that the test sets. One with no view is down. */
function clusterWith(views) {
  const cluster = new Cluster({ brokers: 'broker:0' })
  const brokers = new Map([0, 1, 2].map(port => [port, { host: 'broker', port }]))
  cluster.send = async ({ port }) => ({ brokers, topics: new Map([['t', views[port] ?? expect.unreachable()]]) })
  const seen = () => [cluster.topicIdOf('t'), cluster.leaderOf({ topic: 't', partition: 0 })?.port]
  const askNext = () => {
    cluster.rotate()
    return cluster.refresh().then(seen)
  }
  return { first: cluster.refresh(['t']).then(seen), askNext }
}
const [OLD, NEW] = [
  { ...topic([2, 5]), id: 'old' },
  { ...topic([1, 0]), id: 'new' },
]

test('a new id brings its own leader epochs, and a broker that is out of date does not bring back the old', async () => {
  const views = [OLD, NEW, OLD]
  const { first, askNext } = clusterWith(views)
  expect(await first).toEqual(['old', 2])
  views[0] = NEW
  expect(await askNext()).toEqual(['new', 1])
  expect(await askNext()).toEqual(['new', 1])
})

test('an old id that was never seen before does not replace the new one', async () => {
  const { first, askNext } = clusterWith([NEW, OLD, NEW])
  expect([await first, await askNext()]).toEqual([
    ['new', 1],
    ['new', 1],
  ])
})

test('a new id is believed when the broker that gave the old one is down, and a missing topic has none', async () => {
  const views = [OLD, NEW, { errorCode: 3, partitions: new Map() }]
  const { first, askNext } = clusterWith(views)
  await first
  views[0] = undefined
  expect([await askNext(), await askNext()]).toEqual([
    ['new', 1],
    [undefined, undefined],
  ])
})
