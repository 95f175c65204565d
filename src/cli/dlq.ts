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
import { placeOf } from '../model/chunk.js'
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

/** A reason that concerns time gives the record's own, and so is never that of another. */
const kindOfReason = ({ code, reason }: DeadLetter): string =>
  code === 'late' || code === 'bad_time' ? reason.replace(/\d[\w:.-]*( \d[\w.]*)*/g, '') : reason

export async function list(path: string, flags: Flags, stopping: AbortSignal): Promise<number> {
  const { json, limit = json ? Number.POSITIVE_INFINITY : SHOWN_LETTERS } = flags
  const groups = new Map<string, { count: number; cells: string[] }>()
  const rows: string[][] = []
  let total = 0
  const plan = await loadPlan(new YamlFile(path))
  for await (const letter of lettersOf(plan, filterOf(plan, flags), stopping)) {
    if (++total > limit && json) break
    // JSON leaves some control characters as they are, and `printable` spells them as JSON would.
    if (json && !(await printInTurn(printable(toLine(letter))))) break
    if (json) continue
    const kind = [letter.step, letter.code, kindOfReason(letter)].join()
    const isCounted = groups.has(kind) || groups.size < COUNTED_REASONS
    const cells = [letter.step, letter.code, isCounted ? letter.reason : '(others)']
    const group = groups.get(isCounted ? kind : cells.join()) ?? { cells, count: 0 }
    if (group.cells[2] !== cells[2] && !group.cells[2].startsWith(EXAMPLE)) group.cells[2] = EXAMPLE + group.cells[2]
    group.count++
    groups.set(isCounted ? kind : cells.join(), group)
    if (total <= limit) rows.push(rowOf(letter))
  }
  if (json) return EXIT.ok
  if (total > 0) {
    const commonest = [...groups.values()].sort((a, b) => b.count - a.count).slice(0, SHOWN_REASONS)
    print(
      renderTable(
        ['count', 'step', 'code', 'reason'],
        commonest.map(({ count, cells }) => [grouped(count), ...cells]),
      ),
    )
    print(groups.size > SHOWN_REASONS ? `and ${grouped(groups.size - SHOWN_REASONS)} rarer reasons\n` : '')
    print(`${renderTable(['time (when it failed)', 'source', 'step', 'code', 'value'], rows)}\n`)
  }
  print(`${plural(total, 'dead letter')}${total > limit ? `; the first ${limit} are shown (--limit shows more)` : ''}`)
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
