import { Invalid } from '../common/errors.js'
import { grouped, plural } from '../common/text/numbers.js'
import { printable } from '../common/text/printable.js'
import { suggest } from '../common/text/suggest.js'
import { renderTable } from '../common/text/table.js'
import { loadPlan } from '../config/compile/compile.js'
import { timeOfFlag } from '../config/plan/backfill.js'
import type { Plan } from '../config/plan/plan.js'
import { hasState, tablesOf } from '../config/plan/plan.js'
import { YamlFile } from '../config/yaml-file.js'
import { toLine } from '../core/dead-letters/as-json.js'
import type { DeadLetter } from '../core/dead-letters/dead-letter.js'
import { stepNamesOf } from '../core/engine/job.js'
import { eachRecord } from '../formats/reading/unpack.js'
import { placeOf } from '../model/origin.js'
import { tableStep } from '../model/piece.js'
import { FailFastMonitor } from '../service/observability/fail-fast-monitor.js'
import { createLogger } from '../service/observability/log.js'
import { clusterOf } from '../service/preflight/inspect.js'
import { DryRun } from '../tools/preview/dry-run.js'
import { type DeadLetterFilter, matches, ownDeadLetter, waitingDeadLetters } from '../tools/replay/dead-letters.js'
import { Originals } from '../tools/replay/originals.js'
import { replayTimeOf } from '../tools/replay/time.js'
import { ReplayWiring, replayPlan } from '../tools/replay/wiring.js'
import { EXIT, print, printInTurn } from './exit.js'
import { runPlan } from './run.js'

const SHOWN_LETTERS = 50
const SHOWN_REASONS = 20
const EXAMPLE = 'such as: '
/** Reasons may quote records, so there may be as many as there are dead letters. */
const COUNTED_REASONS = 10_000

interface Flags {
  code?: string
  step?: string
  since?: string
  until?: string
  limit?: number
  json?: boolean
  dryRun?: boolean
}

function filterOf(plan: Plan, { code, step, since, until }: Flags): DeadLetterFilter {
  const [sinceMs, untilMs] = [timeOfFlag('--since', since), timeOfFlag('--until', until)]
  if (sinceMs !== undefined && untilMs !== undefined && sinceMs > untilMs)
    throw new Invalid('--until must be after --since')
  // Old dead letters may name a step that has since been removed, so this is only a warning.
  const stepNames = [...stepNamesOf(plan), ...tablesOf(plan).map(({ name }) => tableStep(name))]
  if (step !== undefined && !stepNames.includes(step))
    createLogger(undefined, true).warn(`the pipeline has no step named "${step}". ${suggest(step, stepNames)}`)
  return { code, step, sinceMs, untilMs }
}

async function* lettersOf(plan: Plan, filter: DeadLetterFilter, stopping: AbortSignal): AsyncGenerator<DeadLetter> {
  stopping.throwIfAborted()
  const monitor = new FailFastMonitor(plan, createLogger(undefined, true))
  const cluster = plan.settings.deadLetter.topic ? clusterOf(plan) : undefined
  stopping.addEventListener('abort', () => monitor.abandoned.abort(stopping.reason))
  try {
    for await (const chunk of waitingDeadLetters(plan, cluster, monitor, monitor.abandoned.signal)) {
      for (const raw of eachRecord(chunk)) {
        const letter = ownDeadLetter(raw, plan, monitor)
        if (letter && matches(letter, filter)) yield letter
      }
    }
  } finally {
    cluster?.close()
  }
}

function rowOf({ time, source, place, step, code, value, omitted }: DeadLetter): string[] {
  return [
    new Date(time).toISOString().replace(/\.\d+/, ''),
    placeOf({ source, place }),
    step,
    code,
    omitted ? '(omitted)' : (value?.toString('utf8', 0, 1000) ?? '(null)'),
  ]
}

/** A reason about time quotes the record's own time. That is removed, so that such reasons can be grouped. */
const kindOfReason = ({ code, reason }: DeadLetter): string =>
  code === 'late' || code === 'bad_time' ? reason.replace(/\d[\w:.-]*( \d[\w.]*)*/g, '') : reason

/** Counts of dead letters, by their step, code and kind of reason. */
type ReasonGroups = Map<string, { step: string; code: string; reason: string; count: number }>

function countReason(groups: ReasonGroups, letter: DeadLetter): void {
  const { step, code } = letter
  const kind = [step, code, kindOfReason(letter)].join()
  const hasOwnGroup = groups.has(kind) || groups.size < COUNTED_REASONS
  const reason = hasOwnGroup ? letter.reason : '(others)'
  const key = hasOwnGroup ? kind : [step, code, reason].join()
  const group = groups.get(key) ?? { step, code, reason, count: 0 }
  if (group.reason !== reason && !group.reason.startsWith(EXAMPLE)) group.reason = EXAMPLE + group.reason
  group.count++
  groups.set(key, group)
}

function printReasons(groups: ReasonGroups): void {
  const commonest = [...groups.values()].sort((a, b) => b.count - a.count).slice(0, SHOWN_REASONS)
  const rows = commonest.map(({ count, step, code, reason }) => [grouped(count), step, code, reason])
  print(renderTable(['count', 'step', 'code', 'reason'], rows))
  print(groups.size > SHOWN_REASONS ? `and ${grouped(groups.size - SHOWN_REASONS)} rarer reasons\n` : '')
}

async function printAsJson(letters: AsyncIterable<DeadLetter>, limit = Number.POSITIVE_INFINITY): Promise<void> {
  let total = 0
  for await (const letter of letters) {
    // JSON leaves some control characters as they are, and `printable` spells them as JSON would.
    if (++total > limit || !(await printInTurn(printable(toLine(letter))))) return
  }
}

async function printAsTables(letters: AsyncIterable<DeadLetter>, limit = SHOWN_LETTERS): Promise<void> {
  const groups: ReasonGroups = new Map()
  const rows: string[][] = []
  let total = 0
  for await (const letter of letters) {
    countReason(groups, letter)
    if (++total <= limit) rows.push(rowOf(letter))
  }
  if (total > 0) {
    printReasons(groups)
    print(`${renderTable(['time (when it failed)', 'source', 'step', 'code', 'value'], rows)}\n`)
  }
  print(`${plural(total, 'dead letter')}${total > limit ? `; the first ${limit} are shown (--limit shows more)` : ''}`)
}

export async function list(path: string, flags: Flags, stopping: AbortSignal): Promise<number> {
  const plan = await loadPlan(new YamlFile(path))
  const letters = lettersOf(plan, filterOf(plan, flags), stopping)
  if (flags.json) await printAsJson(letters, flags.limit)
  else await printAsTables(letters, flags.limit)
  return EXIT.ok
}

async function rehearse(plan: Plan, filter: DeadLetterFilter, stopping: AbortSignal): Promise<number> {
  const cluster = clusterOf(plan)
  const options = { logger: createLogger(undefined, true), signal: stopping, offline: false }
  await DryRun.with(plan, options, async dryRun => {
    const { monitor } = dryRun
    const originals = new Originals(plan, filter, cluster, monitor)
    if (hasState(plan))
      monitor.warn(
        'a dry run starts with empty tables and does not load the pipeline’s state, so a real replay may give different results',
      )
    const time = await replayTimeOf(plan, cluster, monitor, monitor.abandoned.signal)
    for await (const chunk of waitingDeadLetters(plan, cluster, monitor, monitor.abandoned.signal)) {
      await dryRun.replay(await originals.revive(chunk, monitor.abandoned.signal), time)
    }
    print(`${monitor.runTotals.table()}\nThis was a dry run. Nothing was written.`)
  }).finally(() => cluster?.close())
  return EXIT.ok
}

export async function replay(path: string, flags: Flags, stopping: AbortSignal): Promise<number> {
  const plan = replayPlan(await loadPlan(new YamlFile(path)))
  const filter = filterOf(plan, flags)
  if (flags.dryRun) return rehearse(plan, filter, stopping)
  createLogger(plan.settings.name).warn('a replayed record lands after newer records with the same key')
  return runPlan(plan, stopping, {
    bounded: true,
    serves: false,
    wire: (monitor, state) => new ReplayWiring(plan, monitor, state, filter),
  })
}
