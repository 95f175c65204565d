import { loadPlan } from '../compile/compile.js'
import type { Plan } from '../compile/plan.js'
import { YamlFile } from '../config/yaml-file.js'
import { toLine } from '../dead-letters/as-json.js'
import type { Letter } from '../dead-letters/letter.js'
import { stagesOf } from '../engine/job.js'
import { eachRecord } from '../engine/unpack.js'
import { placeOf } from '../model/chunk.js'
import { Invalid } from '../model/errors.js'
import { tableStage } from '../model/piece.js'
import { createLogger } from '../observability/log.js'
import { type LetterFilter, matches, ownLetter, waitingLetters } from '../replay/letters.js'
import { Reviver } from '../replay/revive.js'
import { ReplayWiring, replayPlan } from '../replay/wiring.js'
import { clusterOf } from '../run/inspect.js'
import { timeOfFlag } from '../run/range.js'
import { grouped, plural } from '../text/numbers.js'
import { printable } from '../text/printable.js'
import { suggest } from '../text/suggest.js'
import { renderTable } from '../text/table.js'
import { ImpatientMonitor, Trial } from '../trial/trial.js'
import { EXIT, print, printInTurn } from './exit.js'
import { runPlan } from './run.js'

const SHOWN_LETTERS = 50
const SHOWN_REASONS = 20
/** Reasons may quote records, so there may be as many as there are letters. */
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

function filterOf(plan: Plan, { code, step, since, until }: Flags): LetterFilter {
  const [sinceMs, untilMs] = [timeOfFlag('--since', since), timeOfFlag('--until', until)]
  if (sinceMs !== undefined && untilMs !== undefined && sinceMs > untilMs)
    throw new Invalid('--until must be after --since')
  // Old letters may name a step that has since been removed, so this is only a warning.
  const stages = [...stagesOf(plan), ...plan.tables.map(({ name }) => tableStage(name))]
  if (step !== undefined && !stages.includes(step))
    createLogger(undefined, true).warn(`the pipeline has no step named "${step}". ${suggest(step, stages)}`)
  return { code, step, sinceMs, untilMs }
}

async function* lettersOf(plan: Plan, filter: LetterFilter, stopping: AbortSignal): AsyncGenerator<Letter> {
  const monitor = new ImpatientMonitor(plan, createLogger(undefined, true))
  const cluster = plan.settings.deadLetter.topic ? clusterOf(plan) : undefined
  stopping.addEventListener('abort', () => monitor.abandoned.abort(stopping.reason))
  try {
    for await (const chunk of waitingLetters(plan, cluster, monitor, monitor.abandoned.signal)) {
      for (const raw of eachRecord(chunk)) {
        const letter = ownLetter(raw, plan, monitor)
        if (letter && matches(letter, filter)) yield letter
      }
    }
  } finally {
    cluster?.close()
  }
}

function rowOf({ time, source, place, step, code, value, omitted }: Letter): string[] {
  return [
    new Date(time).toISOString().replace(/\.\d+/, ''),
    placeOf({ source, place }),
    step,
    code,
    omitted ? '(omitted)' : (value?.toString('utf8', 0, 1000) ?? '(null)'),
  ]
}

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
    const cells = [letter.step, letter.code, letter.reason]
    if (!groups.has(cells.join()) && groups.size >= COUNTED_REASONS) cells[2] = '(others)'
    groups.set(cells.join(), { cells, count: (groups.get(cells.join())?.count ?? 0) + 1 })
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

async function rehearse(plan: Plan, filter: LetterFilter, stopping: AbortSignal): Promise<number> {
  const cluster = clusterOf(plan)
  const options = { logger: createLogger(undefined, true), signal: stopping, offline: false }
  await Trial.with(plan, options, async trial => {
    const { monitor } = trial
    const reviver = new Reviver(plan, filter, cluster, monitor)
    if (plan.tables.length > 0) monitor.warn('a dry run starts with empty tables')
    for await (const chunk of waitingLetters(plan, cluster, monitor, monitor.abandoned.signal)) {
      for (const revived of await reviver.revive(chunk, monitor.abandoned.signal)) await trial.run(revived)
    }
    print(`${monitor.ledger.table()}\nThis was a dry run. Nothing was written.`)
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
    wire: (monitor, shares) => new ReplayWiring(plan, monitor, shares, filter),
  })
}
