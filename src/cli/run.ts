import { shortPath } from '../common/host/paths.js'
import { grouped } from '../common/text/numbers.js'
import { terminalWidth, truncate } from '../common/text/table.js'
import { loadPlan } from '../config/compile/compile.js'
import { type RangeFlags, withRange } from '../config/plan/backfill.js'
import { isBounded, type Plan, withoutTimeout } from '../config/plan/plan.js'
import { isWorkflow } from '../config/workflow.js'
import { YamlFile } from '../config/yaml-file.js'
import { CLEAR_LINE, createLogger, logsAreReadable } from '../service/observability/log.js'
import type { Monitor } from '../service/observability/monitor.js'
import type { RunOptions } from '../service/run/run.js'
import { startPlan } from '../service/run/start.js'
import { planWorkflow, runWorkflow } from '../service/run/workflow.js'
import { EXIT, explain, print } from './exit.js'
import type { DebugFlags } from './shared-flags.js'
import { debuggerIn } from './shared-flags.js'

const PROGRESS_MS = 250

/** Keeps one line up to date on a terminal. Gives the function that removes it. */
function showProgress({ runTotals, lags, plan }: Monitor): () => void {
  if (!process.stderr.isTTY || !logsAreReadable()) return () => {}
  const started = performance.now()
  const timer = setInterval(() => {
    const left = [...lags.values()].reduce((sum, lag) => sum + lag, 0)
    const rate = grouped(Math.round((1000 * runTotals.totals.in) / (performance.now() - started)))
    const line = `${runTotals.line()} · ${rate}/s${plan.settings.source.topics ? ` · ${grouped(left)} to go` : ''}`
    process.stderr.write(CLEAR_LINE + truncate(line, (process.stderr.columns || terminalWidth()) - 1))
  }, PROGRESS_MS)
  return () => {
    clearInterval(timer)
    process.stderr.write(CLEAR_LINE)
  }
}

/** Runs a plan to its end, reports on it, and gives the exit code. */
export async function runPlan(plan: Plan, stopping: AbortSignal, options?: RunOptions): Promise<number> {
  const logger = createLogger(plan.settings.name)
  const { monitor, done } = startPlan(plan, logger, stopping, options)
  const { runTotals } = monitor
  const bounded = options?.bounded ?? isBounded(plan)
  const hideProgress = bounded ? showProgress(monitor) : undefined
  try {
    const { outcome } = await done.finally(hideProgress)
    logger[outcome === 'braked' ? 'error' : 'info'](
      logsAreReadable() ? {} : runTotals.totals,
      outcome === 'braked' ? 'stopped by deadLetter.stopAfter' : outcome,
    )
    if (bounded && runTotals.totals.deadLetters > 0)
      logger.info(`for the dead letters’ reasons: millrace dlq list ${shortPath(plan.file)}`)
    if (bounded) print(runTotals.table())
    return outcome === 'braked' ? EXIT.circuitBroken : EXIT.ok
  } catch (error) {
    if (bounded && runTotals.totals.in > 0) print(runTotals.table())
    return explain(error, text => logger.error(text))
  }
}

export async function run(path: string, flags: RangeFlags & DebugFlags, stopping: AbortSignal): Promise<number> {
  try {
    const file = new YamlFile(path)
    const inspect = debuggerIn(flags, false)
    const debugged = (plan: Plan): Plan => (inspect ? { ...withoutTimeout(plan), workers: 1, inspect } : plan)
    if (!isWorkflow(file)) return await runPlan(debugged(withRange(await loadPlan(file), flags)), stopping)
    const runNode = async (plan: Plan): Promise<number> => {
      if (stopping.aborted) return EXIT.ok
      print(`\n${plan.workflow?.node}`)
      return runPlan(debugged(plan), stopping)
    }
    return await runWorkflow(await planWorkflow(file, flags), runNode, (node, blocker) =>
      print(`\n${node}\nnot run, because ${blocker} did not finish`),
    )
  } catch (error) {
    // Ctrl-C reaches the bundler's process too.
    if (stopping.aborted) return EXIT.ok
    throw error
  }
}
