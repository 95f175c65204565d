/**
 * Makes a scenario from a seed: a pipeline, its input, and what happens to its replicas. A scenario is plain data, and stays
 * valid when a part is taken out, so that a failure can be shrunk.
 */

import { GROUPING } from './graph.js'
import { DAWN, Dice } from './world.js'

/** Event times begin a day before the wall clock, so that only `whenIdle: advance` ties the two together. */
export const START = DAWN - 86_400_000
const OTHER_TOPICS = ['other', 'third']
const KEYS = ['a', 'b', 'c', 'd', 'e']

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))

const STEPS = {
  window({ pick, chance }) {
    const sizeMs = pick([1000, 2000, 6000])
    const shape = chance(0.35) ? { gapMs: pick([200, 700]) } : { sizeMs, everyMs: pick([sizeMs, sizeMs, sizeMs / 2]) }
    return { ...shape, hasKey: chance(0.8), hasReducer: chance(0.2) }
  },
  join({ pick }) {
    const beforeMs = pick([0, 300, 1000])
    return { beforeMs, afterMs: pick([beforeMs, beforeMs, 0, 600]), type: pick(['inner', 'left', 'outer']) }
  },
  dedupe: ({ pick }) => ({ withinMs: pick([500, 3000]) }),
  repartition: () => ({}),
  timers: ({ pick }) => ({ delayMs: pick([100, 1500, 8000]), turns: pick([1, 1, 3]) }),
  retry: ({ pick }) => ({ maxParked: pick([2, 1000]) }),
  count: () => ({}),
  lookup: () => ({}),
}
const KINDS = [...Object.keys(STEPS), 'window', 'window', 'join', 'timers']
const GRAPH_KINDS = [...KINDS, ...times(5, () => 'branch'), ...times(3, () => 'merge')]

/** Makes the main line, its branches and the other sources' own steps. A merge or a join reads a source or an earlier branch. */
class Steps {
  count = 0
  branches = []
  sourceSteps = {}

  constructor(dice) {
    this.dice = dice
    this.isGraph = dice.chance(0.6)
  }

  line(length, kinds, depth = 0) {
    return times(length, () => this.step(this.dice.pick(kinds), depth))
  }

  step(kind, depth) {
    const { dice } = this
    const step = { kind, name: `${kind}${this.count++}`, ...STEPS[kind]?.(dice) }
    if (kind === 'join' || kind === 'merge') step.with = this.stream()
    if (kind !== 'branch') return step
    step.steps = this.line(dice.between(0, 2), depth === 0 ? GRAPH_KINDS : KINDS, depth + 1)
    this.branches.push(step.name)
    return step
  }

  stream() {
    const { dice, branches, sourceSteps } = this
    if (branches.length > 0 && dice.chance(0.6)) return dice.pick(branches)
    const topic = this.isGraph
      ? dice.pick(OTHER_TOPICS)
      : (OTHER_TOPICS.find(each => !sourceSteps[each]) ?? OTHER_TOPICS[0])
    sourceSteps[topic] ??= this.line(
      this.isGraph ? dice.below(3) : 0,
      KINDS.filter(kind => kind !== 'join'),
    )
    return topic
  }
}

/** Writes bursts of records. A burst reaches all its partitions at one moment, and leaves some of them, or a whole topic, out. */
class Input {
  time = START
  count = 0

  constructor(dice, partitions, graceMs) {
    Object.assign(this, { dice, graceMs, partitions: { ...partitions } })
    this.hasStragglers = dice.chance(0.6)
  }

  burst() {
    const { pick, chance, below, between } = this.dice
    const topics = Object.keys(this.partitions).filter(() => chance(0.75))
    const all = topics.flatMap(topic => times(this.partitions[topic], partition => ({ topic, partition })))
    const awake = all.filter(() => chance(0.7))
    this.time += pick([0, 0, 1000, 10_000])
    return times(awake.length > 0 ? between(1, 25) : 0, () => {
      if (chance(0.04)) return { ...pick(awake), time: this.time, isTombstone: true }
      // Times are round, so that many fall on a boundary.
      this.time += 100 * below(6)
      const behindMs = 100 * below(this.hasStragglers && chance(0.1) ? 60 : this.graceMs / 100 + 1)
      const value = { uid: `e${this.count++}`, k: pick(KEYS), n: below(200) - 50 }
      return { ...pick(awake), time: this.time - behindMs, value }
    })
  }
}

const FAULTS = {
  kill: ({ below }) => ({ slot: below(3) }),
  stop: ({ below }) => ({ slot: below(3) }),
  start: ({ below }) => ({ slot: below(3) }),
  restart: ({ below }) => ({ slot: below(2) }),
  freeze: ({ below, pick }) => ({ slot: below(2), ms: pick([300, 3500, 6000]) }),
  loseReplies: ({ pick }) => ({ ms: pick([100, 600]) }),
  brokerOutage: ({ pick }) => ({ ms: pick([200, 2500]) }),
  stepOutage: ({ pick }) => ({ key: pick([...KEYS, 'every', 'every']), ms: pick([500, 3000]) }),
  compact: () => ({}),
}

function actionFrom(dice, input, mode, mayGrow) {
  const { pick, chance, below } = dice
  // Work takes milliseconds, so a fault must often follow closely to land in it. The long waits are quiet spells.
  const afterMs = mode === 'service' ? pick([below(20), below(100), below(600), 1500]) : below(pick([30, 150, 600]))
  if (chance(mode === 'service' ? 0.5 : 0.05)) return { afterMs, kind: 'send', events: input.burst() }
  if (mode === 'service' && chance(0.08)) return { afterMs, kind: 'fillDisk', slot: below(2), ms: 800 }
  if (mode === 'service' && mayGrow && chance(0.08)) return { afterMs, kind: 'grow', count: ++input.partitions.in }
  const kind = pick(Object.keys(FAULTS))
  return { afterMs, kind, ...FAULTS[kind](dice) }
}

function phaseFrom(dice, input, mode, mayGrow) {
  const { chance, between, below, pick } = dice
  const events = times(chance(0.8) ? between(1, 2) : 0, input.burst.bind(input)).flat()
  const actions = times(mode === 'service' ? between(2, 9) : below(3), () => actionFrom(dice, input, mode, mayGrow))
  const isInterrupted = mode === 'service' || chance(0.35)
  const interruption = { afterMs: below(pick([60, 200, 400])), kind: pick(['stop', 'stop', 'kill']) }
  return { mode, replicas: between(1, 2), events, actions, interruption: isInterrupted ? interruption : undefined }
}

/**
 * Its phases are services, and bounded runs that `close` or `keep`. After them comes its `ending`: a run that closes
 * everything, or a service that is sent a `sentinel` far ahead in time, and must then give every result by its watermarks.
 */
export function scenarioOf(seed) {
  const dice = new Dice(seed)
  const { pick, chance, between } = dice
  const maker = new Steps(dice)
  const steps = maker.isGraph ? maker.line(between(2, 5), GRAPH_KINDS) : maker.line(between(1, 4), KINDS)
  const { sourceSteps } = maker
  const topics = ['in', ...Object.keys(sourceSteps)]
  const partitions = Object.fromEntries(topics.map(topic => [topic, between(1, 3)]))
  const graceMs = pick([0, 500, 2000])
  const input = new Input(dice, partitions, graceMs)
  const mayGrow = GROUPING.includes(steps[0].kind)
  const modes = times(between(1, 3), () => pick(['service', 'service', 'close', 'keep']))
  return {
    seed,
    steps,
    sourceSteps,
    partitions,
    graceMs,
    idleAfterMs: pick([400, 400, 60_000]),
    whenIdle: chance(0.1) ? 'advance' : 'wait',
    maxRecords: pick([1, 3, 500]),
    workers: between(1, 2),
    commitIntervalMs: pick([0, 20]),
    keepsDisk: chance(0.5),
    isStatic: chance(0.3),
    tombstoneMs: pick([0, 1000, 86_400_000]),
    phases: modes.map(mode => phaseFrom(dice, input, mode, mayGrow)),
    ending: chance(0.35) ? 'sentinel' : 'close',
  }
}
