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

/** How every run starts, from the command line or from a program. It leaves the process alone. */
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
