import { expect, test } from 'vitest'
import { newest } from '../../src/kafka/client/metadata.js'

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
