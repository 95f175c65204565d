/**
 * What a scenario must give, worked out plainly, one whole step after another. It shares no code with Millrace.
 *
 * Where docs/time.md lets timing decide, as for a record on a partition that was idle, the model looks at what the pipeline
 * did, checks that the rules allow it, and goes on from there. Everything else must be exact.
 */

import { GROUPING, graphOf } from './graph.js'
import { greatest, least } from './history.js'
import { alwaysThrows, dedupeKey, flatten, marked } from './pipeline.js'

const NONE = Number.NEGATIVE_INFINITY
const iso = time => new Date(time).toISOString()
const sum = numbers => numbers.reduce((a, b) => a + b, 0)

function groupBy(items, keysOf) {
  const groups = new Map()
  for (const item of items) for (const key of keysOf(item)) groups.set(key, [...(groups.get(key) ?? []), item])
  return groups
}

function startsOf(time, { sizeMs, everyMs }) {
  const starts = []
  for (let start = time - (time % everyMs); start + sizeMs > time; start -= everyMs) starts.unshift(start)
  return starts
}

const lateForWindows = step => ({
  isBehind: (time, watermark) => startsOf(time, step)[0] + step.sizeMs <= watermark,
  wasClosed: (time, closedAt) => startsOf(time, step)[0] <= closedAt,
})

const lateByTime = apartMs => ({
  isBehind: (time, watermark) => time < watermark,
  wasClosed: (time, closedAt) => time <= closedAt + apartMs,
})

/** A result is late only if a record that it came from had been passed by, or came after a run had closed. */
const resultOf = (value, time, passed, members) => ({
  value: flatten(value),
  time,
  watermark: NONE,
  passed,
  closedAt: () => NONE,
  mayBeClosedAt: greatest(members.map(member => member.mayBeClosedAt)),
})

/** How two lists differ, in any order. */
function differences(what, found, wanted) {
  const left = found.map(each => JSON.stringify(each))
  const missing = wanted
    .map(each => JSON.stringify(each))
    .filter(each => !left.includes(each) || !left.splice(left.indexOf(each), 1))
  return [
    ...missing.map(each => `${what} is missing: ${each}`),
    ...left.map(each => `${what} is not expected: ${each}`),
  ]
}

/** An item enters a stage as an input of its own. `entry` is its `uid` at that moment, which a dead letter of the whole input has. */
const entering = (stage, items) => items.map(item => ({ ...item, stage, entry: item.value.uid, path: [] }))

const markedAs = (name, items) => items.map(item => ({ ...item, value: marked({ ...item.value }, name) }))

class Model {
  faults = []
  letters = []
  thrown = new Set()
  /** The end of each branch and source, by name: its `items`, and the three fields below. */
  streams = new Map()
  /** The topics that feed the step in hand, and how far its watermark is behind theirs. */
  topics = []
  lagMs = 0
  /** How far past the end of a run the windows before the step in hand can give results. */
  beyondMs = 0

  constructor(scenario, history, deployment) {
    Object.assign(this, { scenario, history, deployment, graph: graphOf(scenario) })
    this.foundLetters = deployment
      .deadLetters()
      .filter(letter => letter.value?.k !== null)
      .map(letter => ({ ...letter, uid: letter.value ? flatten(letter.value).uid : letter.reason }))
  }

  judge() {
    const { graph, streams } = this
    for (const [topic, steps] of Object.entries(graph.sources))
      streams.set(topic, this.line(steps, this.source(topic, topic)))
    const main = this.line(graph.steps, this.source('in', 'source'))
    const ends = [main, ...[...streams].flatMap(([name, stream]) => (graph.read.has(name) ? [] : stream))]
    const letters = this.foundLetters.map(({ step, code, uid }) => ({ step, code, uid }))
    const results = ends.flatMap(({ items }) => this.alive(items).map(item => item.value))
    return [
      ...this.faults,
      ...differences('a dead letter', letters, this.letters),
      ...differences('a result', this.deployment.results(), results),
    ]
  }

  source(topic, stage) {
    const items = this.history.itemsOf(topic).filter(item => item.value.k !== null)
    return { items: entering(stage, items), topics: [topic], lagMs: 0, beyondMs: 0 }
  }

  line(steps, { items: given, ...feeding }) {
    let items = given
    Object.assign(this, feeding)
    for (const step of steps) {
      const reached = items.map(item => ({ ...item, path: [...item.path, step.name] }))
      items = GROUPING.includes(step.kind)
        ? entering(step.name, this[step.kind](this.alive(reached), step))
        : this[step.kind](reached, step)
    }
    return this.streamOf(items)
  }

  streamOf(items) {
    const { topics, lagMs, beyondMs } = this
    return { items, topics, lagMs, beyondMs }
  }

  /** Gives the items of another stream, which feeds the step in hand from now on. */
  read({ name, with: other }) {
    const { items, topics, lagMs, beyondMs } = this.streams.get(other)
    this.topics = [...new Set([...this.topics, ...topics])]
    this.lagMs = Math.max(this.lagMs, lagMs)
    this.beyondMs = Math.max(this.beyondMs, beyondMs)
    return items.map(item => ({ ...item, path: [...item.path, name] }))
  }

  branch(items, { name, steps }) {
    const { items: _items, ...feeding } = this.streamOf(items)
    this.streams.set(name, this.line(steps, this.streamOf(markedAs(name, items))))
    Object.assign(this, feeding)
    return items
  }

  merge(items, step) {
    return markedAs(step.name, [...items, ...this.read(step)])
  }

  /**
   * The dead letter that some other step of an item's stage has made of the item's input, which leaves no other trace in the stage.
   * Where a stage forks, lateness concerns one step alone. A timer's result that is rejected cannot be replayed, and its timer
   * counts as fired.
   */
  undone({ stage, entry, path }) {
    const concernsAll = ({ code }) => code !== 'late' || !this.graph.forked.has(stage)
    return this.foundLetters.find(
      each =>
        each.uid === entry &&
        each.isReplayable &&
        each.stage === stage &&
        each.step !== stage &&
        !path.includes(each.step) &&
        concernsAll(each),
    )
  }

  alive(items) {
    return items.filter(item => !this.undone(item))
  }

  /** The items that count. The rest are dead letters. */
  inTime(items, step, { isBehind, wasClosed }) {
    return items.filter(({ value: { uid }, stage, entry, time, watermark, passed, closedAt, mayBeClosedAt }) => {
      const isOfInput = each => each.stage === stage && each.uid === entry && !this.graph.forked.has(stage)
      const letter = this.foundLetters.find(each => each.step === step.name && (each.uid === uid || isOfInput(each)))
      const must = isBehind(time, watermark) || wasClosed(time, closedAt(this.topics))
      const may = isBehind(time, passed) || wasClosed(time, mayBeClosedAt + this.beyondMs)
      if (letter && !must && !may) this.faults.push(`${uid} was in time for ${step.name}, but: ${letter.reason}`)
      if (must || letter) this.letters.push({ step: step.name, code: 'late', uid: letter?.uid ?? uid })
      return !must && !letter
    })
  }

  window(items, step) {
    const { gapMs, sizeMs, hasKey } = step
    const keyOf = item => (hasKey ? item.value.k : null)
    const kept = this.inTime(items, step, gapMs ? lateByTime(gapMs) : lateForWindows(step))
    const inOrder = kept.toSorted((a, b) => a.time - b.time || a.partition - b.partition || a.offset - b.offset)
    this.lagMs += gapMs ?? 0
    this.beyondMs += sizeMs ?? 0
    return [...groupBy(inOrder, item => [keyOf(item)])].flatMap(([key, own]) => {
      if (!gapMs)
        return [...groupBy(own, item => startsOf(item.time, step))].map(([start, members]) =>
          this.total(step, key, [start, start + sizeMs], members),
        )
      const sessions = []
      for (const item of own) {
        if (item.time - sessions.at(-1)?.at(-1).time <= gapMs) sessions.at(-1).push(item)
        else sessions.push([item])
      }
      return sessions.map(members => this.total(step, key, [members[0].time, members.at(-1).time], members))
    })
  }

  total(step, key, [start, end], members) {
    const numbers = members.map(member => member.value.n)
    const ends = { first: members[0].value.uid, last: members.at(-1).value.uid }
    const aggregates = {
      count: numbers.length,
      sum: sum(numbers) / 10,
      least: least(numbers),
      kinds: new Set(numbers.map(n => n % 7)).size,
      ...(step.hasOrder && ends),
    }
    const value = { key, start: iso(start), end: iso(end), ...(step.hasReducer ? { value: sum(numbers) } : aggregates) }
    // Once a window is open, no later step may pass it by.
    return resultOf(value, step.gapMs ? end : end - 1, least(members.map(member => member.passed)), members)
  }

  join(items, step) {
    const { beforeMs, afterMs, type } = step
    const others = this.alive(this.read(step))
    this.lagMs += Math.max(beforeMs, afterMs)
    const [lefts, rights] = [
      this.inTime(items, step, lateByTime(beforeMs)),
      this.inTime(others, step, lateByTime(afterMs)),
    ]
    const matches = (left, right) =>
      left.value.k === right.value.k && right.time >= left.time - beforeMs && right.time <= left.time + afterMs
    const loneLefts = lefts.filter(left => type !== 'inner' && !rights.some(right => matches(left, right)))
    const loneRights = rights.filter(right => type === 'outer' && !lefts.some(left => matches(left, right)))
    return [
      ...lefts.flatMap(left => rights.filter(right => matches(left, right)).map(right => [left, right])),
      ...loneLefts.map(left => [left, undefined]),
      ...loneRights.map(right => [undefined, right]),
    ].map(([left, right]) => {
      const members = [left, right].filter(Boolean)
      const [time, passed] = ['time', 'passed'].map(field => greatest(members.map(member => member[field])))
      return resultOf({ left: left?.value, right: right?.value }, time, passed, members)
    })
  }

  /** The times of what a step has given, by `uid`. */
  tapped({ name }) {
    const entries = this.deployment.entries(`${name}-gave`)
    const given = groupBy(entries, ([, uid]) => [uid])
    for (const [uid, [[, , times], ...more]] of given)
      if (times.length + more.length > 1) this.faults.push(`${name} gave ${uid} more than once`)
    return new Map(entries.map(([, uid, [time]]) => [uid, time]))
  }

  /** Which of two repeats is kept depends on the order in which they arrive. */
  dedupe(items, step) {
    const { name, withinMs } = step
    const given = this.tapped(step)
    const kept = items.filter(item => given.has(item.value.uid))
    const repeats = (item, first, watermark) =>
      item !== first &&
      dedupeKey(item.value) === dedupeKey(first.value) &&
      Math.abs(item.time - first.time) < withinMs &&
      watermark <= first.time + withinMs
    const mustRepeat = (item, first) => repeats(item, first, Math.max(item.watermark, item.passed))
    const passing = items.filter(
      ({ value: { uid } }) => given.has(uid) || this.undone({ stage: name, entry: uid, path: [] }),
    )
    for (const item of items) {
      const { uid } = item.value
      if (!passing.includes(item) && !kept.some(first => repeats(item, first, item.watermark)))
        this.faults.push(`${name} dropped ${uid}, which repeats nothing`)
      if (given.has(uid) && kept.some(other => mustRepeat(item, other) && mustRepeat(other, item)))
        this.faults.push(`${name} kept ${uid} and its repeat`)
    }
    return passing
  }

  timers(items, step) {
    const given = this.tapped(step)
    return this.alive(items).flatMap(item => {
      const turns = Array.from({ length: step.turns }, (_, index) => ({
        key: JSON.stringify({ ...item.value, detail: undefined, turn: index + 1 }),
        at: item.time + (index + 1) * step.delayMs,
      }))
      const inputOf = timer => ({ stage: item.stage, entry: flatten(timer).uid, path: item.path })
      const letterOf = timer => this.undone(inputOf(timer))
      const fired = turns.filter(timer => given.has(flatten(timer).uid) || letterOf(timer))
      // A timer that fails sets no other.
      if (!fired.some(letterOf)) this.checkTurns(item, step, turns, fired.length)
      return fired.map((timer, index) => {
        const [, named] = /its time, (\S+),/.exec(letterOf(timer)?.reason) ?? []
        const time = given.get(flatten(timer).uid) ?? (named ? Date.parse(named) : timer.at)
        const result = { ...resultOf(timer, time, item.passed, [item]), ...inputOf(timer) }
        // The timer that a closing run sets is left for a later run.
        if (index > 0)
          result.mayBeClosedAt = greatest(this.history.closings.slice(0, -1).map(run => this.history.timeRead(run)))
        if (index > 0 && this.scenario.ending === 'sentinel')
          result.mayBeClosedAt = greatest(this.history.closings.map(run => this.history.timeRead(run)))
        if (!letterOf(timer)) this.checkTime(item, step, timer, time)
        return result
      })
    })
  }

  /** Every turn that the watermark reaches fires, and each run that closes fires one more. */
  checkTurns(item, { name }, turns, count) {
    const { history, scenario } = this
    const partitions = groupBy(
      this.topics.flatMap(topic => history.itemsOf(topic)),
      each => [`${each.topic} ${each.partition}`],
    )
    const slowest = least(Array.from(partitions.values(), own => own.at(-1).watermark)) - this.lagMs
    const fastest = history.reachedBefore({ writtenAt: Number.POSITIVE_INFINITY })
    const reached = watermark => turns.filter(({ at }) => at <= watermark).length
    const fewest = scenario.ending === 'sentinel' ? turns.length : Math.min(turns.length, reached(slowest) + 1)
    const most = reached(fastest) + sum(history.closings.map(run => (run.isMixed ? turns.length : 1)))
    if (count < fewest || count > most)
      this.faults.push(`${name} fired ${count} times for ${item.value.uid}, and not ${fewest} to ${most}`)
  }

  /** A timer's results have its time. That is raised for a record behind the watermark, and lowered by a run that closes. */
  checkTime(item, { name }, { at }, time) {
    const ends = this.history.closings.map(run => this.history.timeRead(run))
    const mayBeRaised = time > at && time <= Math.max(item.watermark, item.passed, item.mayBeClosedAt)
    // Where time advances, the record that set it may itself lie past the greatest time that was read.
    const isAtAnEnd = this.history.advances && ends.includes(time)
    const mayBeLowered = time < at && (time >= item.time - this.beyondMs || isAtAnEnd) && ends.length > 0
    const isPastTheEnd = this.scenario.ending === 'close' && !this.history.advances && time > greatest(ends)
    if ((time !== at && !mayBeRaised && !mayBeLowered) || (isPastTheEnd && this.history.runs.length === 1))
      this.faults.push(`${name} gave a timer for ${iso(at)} of ${item.value.uid} the time ${iso(time)}`)
  }

  retry(items, { name }) {
    // An input that would throw in two branches is one dead letter, from the step that has it first.
    for (const { stage, entry } of items.filter(item => alwaysThrows(item.value)))
      if (!this.thrown.has(`${stage} ${entry}`)) {
        this.thrown.add(`${stage} ${entry}`)
        this.letters.push({ step: name, code: 'transform_threw', uid: entry })
      }
    return items.filter(item => !alwaysThrows(item.value))
  }

  count(items, step) {
    const { name } = step
    const totals = (groups, total) => Array.from(groups, ([key, own]) => [key, total(own)])
    const found = totals(
      groupBy(this.deployment.entries(name), ([, key]) => [key]),
      entries => sum(entries.map(([, , count]) => count)),
    )
    const wanted = totals(
      groupBy(this.alive(items), ({ value }) => [value.k]),
      own => own.length,
    )
    this.faults.push(...differences(`a count of ${name}`, found, wanted))
    return items
  }

  repartition = items => items
  lookup = items => items
}

/** How what the deployment has committed differs from what it should have. */
export const faultsIn = (scenario, history, deployment) => new Model(scenario, history, deployment).judge()
