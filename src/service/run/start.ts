import type { Logger } from 'pino'
import type { Summary } from '../../api/types.js'
import type { Plan } from '../../config/plan/plan.js'
import type { Monitor } from '../observability/monitor.js'
import type { RunOptions } from './run.js'
import { Run } from './run.js'

export interface Started {
  monitor: Monitor
  /** Rejects with Invalid or Fatal. */
  done: Promise<Summary>
}

/** Starts a run, for the command line or for a program. It handles no signals and never exits the process. */
export function startPlan(
  plan: Plan,
  logger: Logger,
  stopping: AbortSignal,
  options: RunOptions = { serves: true },
): Started {
  const run = new Run(plan, logger, stopping, options)
  const { monitor } = run
  return { monitor, done: run.execute().then(outcome => ({ outcome, totals: monitor.runTotals.totals })) }
}
