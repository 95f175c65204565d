/** Plays one scenario in a world of its own, and judges what came of it. */

import { DiskFull } from '../../dist/common/errors.js'
import { Deployment, GROUP } from './deployment.js'
import { graphOf } from './graph.js'
import { greatest, History } from './history.js'
import { newDisk } from './memory-store.js'
import { faultsIn } from './model.js'
import { pipelineOf } from './pipeline.js'
import { START } from './scenario.js'
import { World } from './world.js'

/** With no more faults, anything that takes longer than this has stalled. */
const PATIENCE_MS = 120_000
const SENTINEL_AHEAD_MS = 600_000

class Failure extends Error {}

class Play {
  /** Each has a `disk`, and the `replica` that last ran on it. */
  slots = []
  stepOutages = []
  faults = []

  constructor(scenario) {
    this.scenario = scenario
    this.graph = graphOf(scenario)
    this.world = new World(scenario.seed)
    this.deployment = new Deployment(this.world, scenario.partitions)
    this.history = new History(scenario)
    const { broker } = this.deployment
    const { dice } = this.world
    broker.defaults['delete.retention.ms'] = String(scenario.tombstoneMs)
    // Some partitions are read far ahead of others.
    broker.batchesFor = log => dice.below((log.pace ??= dice.pick([2, 4, 1000])))
  }

  async prepare() {
    const isDown = key =>
      this.stepOutages.some(each => [key, 'every'].includes(each.key) && this.world.elapsedMs < each.until)
    const { settingsFor, modules } = pipelineOf(this.scenario, isDown)
    this.plans = {}
    for (const mode of ['service', 'close', 'keep'])
      this.plans[mode] = await this.deployment.plan(settingsFor(mode), modules)
  }

  async main() {
    const { phases, ending } = this.scenario
    for (const phase of phases) await this.phase(phase)
    if (ending === 'sentinel') return this.endWithSentinels()
    // A run that was interrupted goes on only to its own ends.
    do await this.phase({ mode: 'close', replicas: 1, events: [], actions: [] })
    while (this.history.runs.at(-1).isMixed)
    this.judge()
    this.checkLeftovers()
  }

  async phase({ mode, replicas, events, actions, interruption }) {
    const { history, world, deployment } = this
    deployment.note(`a phase begins: ${mode}`)
    const last = history.runs.at(-1)
    const continues = last !== undefined && !last.isComplete
    const isMixed =
      (continues && (last.isMixed || history.records.length + events.length > last.written)) ||
      actions.some(each => each.kind === 'send')
    this.mode = mode
    this.run = { mode, isMixed, before: this.read(), isComplete: !interruption }
    this.send({ events })
    const first = deployment.replicas.length
    for (let slot = 0; slot < replicas; slot++) this.start({ slot })
    for (const action of actions) {
      await world.sleep(action.afterMs)
      deployment.note(JSON.stringify({ ...action, events: action.events?.length }))
      await this[action.kind](action)
    }
    if (interruption) {
      await world.sleep(interruption.afterMs)
      deployment.note(`every replica gets a ${interruption.kind}`)
      for (const slot of this.slots.keys()) this[interruption.kind]({ slot })
    }
    await this.awaitExits()
    if (!interruption && deployment.replicas.slice(first).some(replica => replica.outcome !== 'finished')) {
      this.start({ slot: 0 })
      await this.awaitExits()
    }
    // What a killed replica has committed may not show yet.
    await world.sleep(400)
    if (mode !== 'service') history.runs.push({ ...this.run, after: this.read(), written: history.records.length })
  }

  async awaitExits() {
    const hasEnded = await this.world.until(
      () => !this.deployment.replicas.some(each => each.isRunning),
      PATIENCE_MS,
      20,
    )
    this.check(hasEnded ? [] : ['a replica did not exit'])
  }

  read() {
    return new Set(
      this.history.records.filter(each => each.offset < this.deployment.committed(each.topic, each.partition)),
    )
  }

  check(more = []) {
    if (this.faults.length + more.length > 0) throw new Failure([...this.faults, ...more].slice(0, 6).join('\n'))
  }

  judge() {
    this.check(faultsIn(this.scenario, this.history, this.deployment))
  }

  /** Only a source with steps that wait for time, and a partition with timers, need sentinels of their own. The rest must be passed by as idle. */
  sentinelPlaces() {
    const { steps, sources, all } = this.graph
    const { seed, idleAfterMs } = this.scenario
    const needsAll = idleAfterMs > 1000
    const waits = step => /window|timers|branch|merge/.test(step.kind)
    const join = steps.find(step => step.kind === 'join')
    const rightIsEnough = !needsAll && sources[join?.with] && !steps.slice(0, steps.indexOf(join)).some(waits)
    const others = Object.keys(sources).filter(topic => needsAll || sources[topic].some(waits))
    const hasTimers = topic =>
      all.some(step => step.kind === 'timers' && step.stages.includes(topic === 'in' ? 'source' : topic))
    return [...new Set([rightIsEnough && seed % 2 ? join.with : 'in', ...others])].flatMap(topic =>
      [...this.deployment.broker.topics.get(topic).logs.keys()]
        .slice(needsAll || hasTimers(topic) ? 0 : -1)
        .map(partition => ({ topic, partition })),
    )
  }

  async endWithSentinels() {
    const { scenario, history, deployment, world } = this
    const time = greatest([START, ...history.records.map(record => record.time)]) + SENTINEL_AHEAD_MS
    const events = this.sentinelPlaces().map(place => ({ ...place, time, value: { uid: 'sentinel', k: null } }))
    this.mode = 'service'
    this.run = undefined
    deployment.note('the sentinels are sent')
    this.send({ events })
    for (const slot of [0, 1].slice(scenario.seed % 3 === 0 ? 0 : 1)) this.start({ slot })
    const isDone = () =>
      this.read().size === history.records.length && faultsIn(scenario, history, deployment).length === 0
    await world.until(() => this.faults.length > 0 || isDone(), PATIENCE_MS / 3, 500)
    await world.sleep(300)
    for (const slot of this.slots.keys()) this.stop({ slot })
    await this.awaitExits()
    this.judge()
  }

  /** After a run has closed everything, no window or row is stored, and what was read from internal topics is purged. */
  checkLeftovers() {
    const { deployment } = this
    for (const { name } of this.graph.all.filter(step => ['window', 'join', 'retry'].includes(step.kind)))
      this.check(deployment.entries(name).flatMap(([, key]) => (key === '!' ? [] : `${name} still stores ${key}`)))
    const isCalm = this.world.elapsedMs > Math.max(deployment.network.lossyUntil, deployment.network.downUntil) + 5000
    for (const [topic, { logs }] of isCalm ? deployment.broker.topics : [])
      if (topic.startsWith(GROUP) && topic.endsWith('.repartition'))
        this.check(
          logs.flatMap((log, at) => (log.start === deployment.committed(topic, at) ? [] : `${topic} is not purged`)),
        )
  }

  /** Called as a replica ends. */
  ended(outcome) {
    if (outcome instanceof Error || outcome === 'braked')
      this.faults.push(`a replica failed: ${outcome.stack ?? outcome}`)
    if (outcome === 'finished' && !this.run?.isMixed && this.read().size < this.history.records.length)
      this.faults.push('a run finished with input unread')
  }

  send({ events }) {
    const { deployment, history, world } = this
    const logOf = event => deployment.broker.logOf(event)
    const topics = ['in', ...Object.keys(this.graph.sources)]
    const left = events.filter(event => topics.includes(event.topic) && logOf(event))
    while (left.length > 0) {
      const [{ topic, partition }] = left
      const batch = left.filter(event => logOf(event) === logOf(left[0])).slice(0, world.dice.between(1, 6))
      for (const [index, event] of batch.entries()) {
        left.splice(left.indexOf(event), 1)
        if (!event.isTombstone)
          history.records.push({ ...event, offset: logOf(event).end + index, writtenAt: world.elapsedMs })
      }
      const records = batch.map(({ time, value = null }) => ({ key: value?.uid ?? 'gone', value, timestamp: time }))
      deployment.send(topic, partition, records)
    }
  }

  start({ slot: index }) {
    const { keepsDisk, isStatic } = this.scenario
    this.slots[index] ??= { fullUntil: 0 }
    const slot = this.slots[index]
    if (slot.replica?.isRunning) return
    const refuseIfFull = () => {
      if (this.world.elapsedMs < slot.fullUntil) throw new DiskFull('the disk is full')
    }
    if (!keepsDisk || !slot.disk) slot.disk = newDisk(keepsDisk, refuseIfFull)
    if (this.mode !== 'service') slot.fullUntil = 0
    const instanceId = isStatic ? `slot${index}` : undefined
    slot.replica = this.deployment.start(this.plans[this.mode], { disk: slot.disk, instanceId })
    slot.replica.onEnd = outcome => this.ended(outcome)
  }

  kill({ slot }) {
    this.slots[slot]?.replica.kill()
  }

  stop({ slot }) {
    this.slots[slot]?.replica.stop()
  }

  restart(action) {
    this.kill(action)
    this.start(action)
  }

  freeze({ slot, ms }) {
    this.slots[slot]?.replica.freeze(ms)
  }

  fillDisk({ slot, ms }) {
    if (this.slots[slot]) this.slots[slot].fullUntil = this.world.elapsedMs + ms
  }

  loseReplies({ ms }) {
    this.deployment.network.lossyUntil = this.world.elapsedMs + ms
  }

  brokerOutage({ ms }) {
    this.deployment.network.downUntil = this.world.elapsedMs + ms
  }

  stepOutage({ key, ms }) {
    this.stepOutages.push({ key, until: this.world.elapsedMs + ms })
  }

  compact() {
    this.deployment.broker.compact()
  }

  grow({ count }) {
    this.deployment.broker.grow('in', count)
  }
}

/** Gives the `failure`, if there was one; the `log`; and a `digest` of all that the broker was asked. */
export async function play(scenario) {
  const own = new Play(scenario)
  await own.prepare()
  const failure = await own.world
    .run(() => own.main())
    .catch(error => (error instanceof Failure ? error.message : String(error?.stack ?? error)))
  const { lines, network } = own.deployment
  return { failure, log: lines, digest: network.digest, virtualMs: own.world.elapsedMs }
}
