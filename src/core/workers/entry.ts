/** A worker thread: an engine behind a message port. */

import { writeFileSync } from 'node:fs'
import { serialize } from 'node:v8'
import { parentPort, workerData } from 'node:worker_threads'
import { outageIn } from '../../common/network/outages.js'
import { stepsOf } from '../../config/plan/plan.js'
import { outageTest } from '../../steps/module/outage-when.js'
import { Progress } from '../engine/job.js'
import type { FromWorker, WorkerSetup } from './messages.js'
import { serve } from './serve.js'

const PULSE_MS = 5000

const setup = workerData as WorkerSetup
const { plan, progress: cells, reportFd } = setup
const progress = new Progress(cells)

function report(descriptor: number, message?: FromWorker): void {
  const frame = Buffer.concat([Buffer.alloc(4), serialize([new Float64Array(cells), message])])
  frame.writeUInt32BE(frame.length - 4)
  writeFileSync(descriptor, frame)
}

if (reportFd !== undefined) progress.onChange = () => report(reportFd)
const post = (message: FromWorker, memory?: ArrayBuffer): void =>
  reportFd === undefined ? parentPort?.postMessage(message, memory ? [memory] : []) : report(reportFd, message)

// Whether an uncaught error is an outage is decided here, since some errors lose fields when they cross threads.
process.on('uncaughtExceptionMonitor', error => {
  if (process.listenerCount('uncaughtException') > 0) return
  const outage = stepsOf(plan).reduce(
    (found, { outageWhen }) => found ?? (outageWhen && outageTest(outageWhen)(error)),
    outageIn(error),
  )
  if (outage) post({ kind: 'outage', outage: { reason: outage.message, retryAfterMs: outage.retryAfterMs } })
})

// Outside a batch, the pulse shows that nothing a step left running blocks the thread. The timer also keeps the thread
// alive while `init` waits, even on something that holds no handle.
setInterval(() => progress.pulse(), PULSE_MS)

parentPort?.on('message', serve(setup, progress, post))
