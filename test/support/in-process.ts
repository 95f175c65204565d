/** Runs pipelines in the test's own process. It takes the build, since that is what a transformer's `millrace` is. */

import { pino } from 'pino'
import { onTestFinished } from 'vitest'
import { loadPlan } from '../../dist/config/compile/compile.js'
import { YamlFile } from '../../dist/config/yaml-file.js'
import { inCaller } from '../../dist/core/workers/runner.js'
import { Run } from '../../dist/service/run/run.js'
import { until } from './wait.js'

export const planAt = path => loadPlan(new YamlFile(path))

/** A run, which is stopped with the test. Its steps run in this thread, unless they need `threads` to hang or die in. */
export class InProcess {
  stderr = ''
  stopping = new AbortController()

  constructor(plan, { threads = false, serves = false, clock } = {}) {
    const logger = pino({}, { write: line => (this.stderr += line) })
    const run = new Run(plan, logger, this.stopping.signal, {
      serves,
      clock,
      startRunner: threads ? undefined : inCaller,
    })
    this.monitor = run.monitor
    this.done = run.execute().then(outcome => ({ outcome, stdout: run.monitor.runTotals.table(), stderr: this.stderr }))
    this.done.catch(error => (this.stderr += error.message))
    onTestFinished(() => this.stop().catch(() => {}))
  }

  until(condition, seconds = 60) {
    return until(condition, () => `${condition}\n${this.stderr.slice(-3000)}`, seconds)
  }

  logs(text) {
    return this.until(() => this.stderr.includes(text))
  }

  ready() {
    return this.until(() => this.monitor.unreadiness.length === 0)
  }

  stop() {
    this.stopping.abort()
    return this.done
  }
}
