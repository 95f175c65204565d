/** A scenario's steps as a pipeline. Every step takes and gives values of the form `{ uid, k, n }`, so any may follow any. */

import { crc32 } from '@node-rs/crc32'
import { graphOf } from './graph.js'

/** A record whose `k` is null is a sentinel. It moves the watermark, and goes no further. */
const SENTINEL = 'value.k ?? reject("a sentinel")'

function named(k, detail) {
  const digest = crc32(detail)
  return { uid: digest.toString(36), k: k ?? 'all', n: (digest % 200) - 50, detail }
}

/** Gives that form to a window's result, a join's or a timer. Any difference in a result makes another `uid` and `n`. */
export function flatten(value) {
  if ('start' in value) return named(value.key, JSON.stringify(value))
  if ('left' in value) return named((value.left ?? value.right).k, `${value.left?.uid} with ${value.right?.uid}`)
  if (!('at' in value)) return value
  const { uid, k, n, turn } = JSON.parse(value.key)
  return { uid: `${uid}.${turn}`, k, n }
}

export const alwaysThrows = ({ n }) => n % 23 === 0
export const dedupeKey = ({ k, n }) => `${k} ${n % 2}`

/** `first` and `last` are only for a source's records, since the order of results with the same time is not promised. */
const aggregatesOf = hasOrder => ({
  count: 'count',
  sum: { sum: 'value.n / 10' },
  least: { min: 'value.n' },
  kinds: { distinct: 'value.n % 7' },
  ...(hasOrder && { first: { first: 'value.uid' }, last: { last: 'value.uid' } }),
})

const forEach = visit => (records, context) => {
  for (const record of records) visit(record, context)
  return { results: records }
}

/** Changes a value in place, so a record that another branch shared would show it. It also keeps the `uid`s of copies apart. */
export const marked = (value, name) => Object.assign(value, { uid: `${value.uid}/${name}` })

class Pipeline {
  steps = []
  tables = {}
  modules = {
    sum: { initial: () => 0, add: (total, value) => total + value.n, merge: (a, b) => a + b },
  }

  /** `isDown` tells whether a key's look-up meets an outage now. */
  constructor(isDown) {
    this.isDown = isDown
  }

  /** The settings of some steps, after those in `first`. */
  line(steps, first = () => {}) {
    const outer = this.steps
    const own = (this.steps = [])
    first()
    for (const step of steps) this[step.kind](step)
    this.steps = outer
    return own
  }

  mark(name) {
    this.module(
      `${name}-mark`,
      forEach(({ value }) => marked(value, name)),
    )
  }

  branch({ name, steps }) {
    const branch = this.line(steps, () => this.mark(name))
    this.steps.push({ name, branch })
  }

  merge({ name, with: other }) {
    this.steps.push({ name, merge: other })
    this.mark(name)
  }

  module(name, module, settings = {}) {
    this.modules[name] = module
    this.steps.push({ name, transformer: name, ...settings })
  }

  flatten(step) {
    this.module(`${step}-flat`, records => ({
      results: records.map(record => ({ ...record, value: flatten(record.value) })),
    }))
  }

  /** Notes in a table which records a step gives, and their times, where the rules allow more than one answer. */
  tap(step) {
    const name = `${step}-gave`
    this.tables[name] = { step: name }
    this.module(
      name,
      forEach(({ value, time }, context) => {
        const table = context.table(name)
        table.put(value.uid, [...(table.get(value.uid) ?? []), time])
      }),
    )
  }

  window(step) {
    const { name, sizeMs, everyMs, gapMs, hasKey, hasReducer } = step
    const shape = gapMs ? { gap: `${gapMs}ms` } : { size: `${sizeMs}ms`, every: `${everyMs}ms` }
    const totals = hasReducer ? { reducer: 'sum' } : { aggregate: aggregatesOf(step.hasOrder) }
    this.steps.push({ name, window: { ...(hasKey && { by: 'value.k' }), ...shape, ...totals } })
    this.flatten(name)
  }

  join({ name, with: other, beforeMs, afterMs, type }) {
    const within = beforeMs === afterMs ? `${beforeMs}ms` : { before: `${beforeMs}ms`, after: `${afterMs}ms` }
    this.steps.push({ name, join: { with: other, by: 'value.k', within, type } })
    this.flatten(name)
  }

  dedupe({ name, withinMs }) {
    this.steps.push({ name, dedupe: { by: '[value.k, value.n % 2]', within: `${withinMs}ms` } })
    this.tap(name)
  }

  repartition({ name }) {
    this.steps.push({ name, repartition: 'value.k' })
  }

  /** Each record sets a timer of its own, which sets the next, for so many turns. */
  timers({ name, delayMs, turns }) {
    const transform = (records, { timers }) => {
      for (const { value, time } of records)
        timers.set(JSON.stringify({ uid: value.uid, k: value.k, n: value.n, turn: 1 }), time + delayMs)
      return { results: [] }
    }
    const onTimer = (due, { timers }) => {
      for (const { key, at } of due) {
        const own = JSON.parse(key)
        if (own.turn < turns) timers.set(JSON.stringify({ ...own, turn: own.turn + 1 }), at + delayMs)
      }
      return { results: due.map(timer => ({ value: flatten(timer) })) }
    }
    this.module(name, { transform, onTimer }, { timers: 'event' })
    this.tap(name)
  }

  /** Some records throw for a while after they are first seen, and a few always do. */
  retry({ name, maxParked }) {
    const firstSeen = new Map()
    const flaky = forEach(({ value }, { now }) => {
      if (!firstSeen.has(value.uid)) firstSeen.set(value.uid, now())
      if (alwaysThrows(value) || (value.n % 5 === 0 && now() < firstSeen.get(value.uid) + 60))
        throw new Error('not yet')
    })
    this.module(name, flaky, { retry: { after: ['40ms', '80ms'], maxParked } })
  }

  count({ name }) {
    this.tables[name] = { step: name }
    this.module(
      name,
      forEach(({ value }, context) => context.table(name).increment(value.k)),
    )
  }

  lookup({ name }) {
    const lookUp = ({ value }) => {
      if (this.isDown(value.k)) throw Object.assign(new Error('down'), { retryable: true })
    }
    this.module(name, forEach(lookUp))
  }
}

/** The settings for a phase's mode, and the modules that they name. */
export function pipelineOf(scenario, isDown) {
  const [pipeline, graph] = [new Pipeline(isDown), graphOf(scenario)]
  const lineOf = steps =>
    pipeline.line(steps, () => scenario.ending === 'sentinel' && pipeline.steps.push({ filter: SENTINEL }))
  const steps = lineOf(graph.steps)
  const { graceMs, idleAfterMs, whenIdle, maxRecords, workers, commitIntervalMs } = scenario
  const time = { grace: `${graceMs}ms`, idleAfter: `${idleAfterMs}ms` }
  const sources = Object.entries(graph.sources).map(([topic, own]) => [
    topic,
    { topics: [topic], tombstones: 'drop', time, steps: lineOf(own) },
  ])
  const settingsFor = mode => ({
    source: {
      tombstones: 'drop',
      time: { ...time, whenIdle, atEnd: mode === 'keep' ? 'keep' : 'close' },
      ...(mode !== 'service' && { end: 'latest' }),
    },
    sources: Object.fromEntries(sources),
    steps,
    tables: pipeline.tables,
    batch: { maxRecords },
    deadLetter: { topic: 'dead', stopAfter: 1_000_000 },
    workers,
    commitIntervalMs,
  })
  return { settingsFor, modules: pipeline.modules }
}
