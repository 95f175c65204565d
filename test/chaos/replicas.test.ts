import { afterAll, beforeAll, describe, test } from 'vitest'
import { randomFrom } from '../../scripts/trips.js'
import { hasJava } from '../support/java.js'
import { LocalKafka } from '../support/local-kafka.js'
import { range, SLOW } from '../support/millrace.js'
import { SEED } from '../support/seed.js'
import { until } from '../support/wait.js'
import { Flow } from './flow.js'

const ROUNDS = Number(process.env.CHAOS_ROUNDS ?? 1)

describe.skipIf(!hasJava())(
  'on three brokers, nothing is lost, doubled or reordered',
  { timeout: 300_000 * ROUNDS },
  () => {
    let kafka
    const random = randomFrom(SEED)
    const pick = items => items[Math.floor(random() * items.length)]
    beforeAll(async () => {
      kafka = await LocalKafka.start({ brokers: 3 })
    })
    afterAll(() => kafka.stop())

    test('when replicas die, freeze, join and leave, and a broker dies, on input with aborted transactions', async () => {
      const flow = await Flow.start(kafka, { aborting: true })
      const victim = () => pick([...flow.replicas.keys()])
      const faults = {
        async kill(replica) {
          await flow.replicas.get(replica).kill()
          flow.add(replica)
        },
        async freeze(replica) {
          const { child } = flow.replicas.get(replica)
          child.kill('SIGSTOP')
          for (const _ of range(2)) await flow.progress()
          child.kill('SIGCONT')
        },
        async broker() {
          const node = pick(kafka.nodes)
          await kafka.stopNode(node)
          await flow.progress()
          kafka.startNode(node)
          await until(() => kafka.client.call('inSync', { number: 3 }), 'the broker to catch up', 120)
        },
        async replace(replica) {
          const newcomer = Math.max(...flow.replicas.keys()) + 1
          flow.add(newcomer)
          await flow.replicas.get(newcomer).ready()
          await flow.replicas.get(replica).kill(pick(['SIGTERM', 'SIGKILL']))
          flow.replicas.delete(replica)
        },
      }
      for (const fault of range(ROUNDS).flatMap(() => Object.values(faults))) {
        await flow.progress()
        await fault(victim())
      }
      for (const replica of flow.replicas.values()) await replica.ready()
      await flow.audit()
    })

    test('when each broker goes down in turn, with whatever it leads and coordinates', SLOW, async () => {
      const flow = await Flow.start(kafka)
      for (const node of range(ROUNDS).flatMap(() => kafka.nodes)) {
        await flow.progress()
        await kafka.stopNode(node, pick(['SIGTERM', 'SIGKILL']))
        await flow.progress()
        kafka.startNode(node)
        await flow.replicas.get(0).until(() => kafka.client.call('inSync', { number: 3 }), 120)
      }
      await flow.audit()
    })
  },
)
