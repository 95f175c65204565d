import { Progress } from '../../dist/core/engine/job.js'
import { writersOf } from '../../dist/core/state/writers/writers.js'
import { serve } from '../../dist/core/workers/serve.js'
import { Run } from '../../dist/service/run/run.js'
import { MemoryStore } from './memory-store.js'
import { Actor } from './world.js'

/** One process that runs a plan. All of it is Millrace's own code, but for its sockets, its threads and its store. */
export class Replica {
  /** `finished`, `stopped`, `braked` or `killed`; or the error that ended it. */
  outcome = undefined
  stopping = new AbortController()

  /** `log` takes a level and a message. */
  constructor({ world, network }, plan, { disk, instanceId, log }) {
    Object.assign(this, { world, disk })
    this.actor = new Actor({ MILLRACE_INSTANCE_ID: instanceId })
    const logger = Object.fromEntries(
      ['debug', 'info', 'warn', 'error'].map(level => [level, (first, message) => log(level, message ?? first)]),
    )
    const options = {
      serves: false,
      connect: network.connect,
      startRunner: this.startRunner,
      openStore: this.openStore,
    }
    world.after(0, this.actor, () => {
      this.run = new Run(structuredClone(plan), logger, this.stopping.signal, options)
      this.run.execute().then(
        outcome => this.end(outcome),
        error => this.end(error),
      )
    })
  }

  get isRunning() {
    return this.outcome === undefined
  }

  /** As SIGTERM. */
  stop() {
    this.world.after(0, this.actor, () => this.stopping.abort(new Error('stopped')))
  }

  kill() {
    this.end('killed')
  }

  freeze(ms) {
    this.actor.frozenUntil = Math.max(this.actor.frozenUntil, this.world.elapsedMs + ms)
  }

  end(outcome) {
    if (!this.isRunning) return
    this.outcome = outcome
    this.actor.isDead = true
    this.onEnd?.(outcome)
  }

  /** One direction between two threads. Messages are copied, take a while, and keep their order. */
  port(deliver) {
    const { world, actor } = this
    let lastAt = 0
    return message => {
      const copy = structuredClone(message)
      lastAt = Math.max(lastAt + 0.001, world.elapsedMs + world.dice.random() * (world.dice.chance(0.02) ? 40 : 1))
      world.after(lastAt - world.elapsedMs, actor, () => deliver(copy))
    }
  }

  startRunner = (setup, listener) => {
    const openStore = async () => new MemoryStore(this.disk, false)
    const handle = serve(setup, new Progress(setup.progress), this.port(listener.message), openStore)
    return { post: this.port(handle), async terminate() {} }
  }

  openStore = async plan => {
    const carryOut = writersOf(plan, new MemoryStore(this.disk, true))
    const waiting = []
    const post = this.port(({ method, args }) => waiting.shift()(carryOut(method, args)))
    const call = (method, ...args) =>
      new Promise(resolve => {
        waiting.push(resolve)
        post({ method, args })
      })
    return {
      scratch: { place: { directory: 'memory' }, layout: this.disk.isKept ? 'kept' : undefined, remove() {} },
      writer: { call, async close() {} },
    }
  }
}
