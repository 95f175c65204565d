/** A worker thread: an engine behind a message port. */

import { setImmediate } from 'node:timers/promises'
import { parentPort, workerData } from 'node:worker_threads'
import { Engine } from '../engine/engine.js'
import { outageIn } from '../engine/failures.js'
import { Progress } from '../engine/job.js'
import { toErrorData } from '../model/errors.js'
import type { FromWorker, ToWorker, WorkerSetup } from './messages.js'

const PULSE_MS = 5000

const { plan, options, progress: cells } = workerData as WorkerSetup
const progress = new Progress(cells)
const post = (message: FromWorker, memory?: ArrayBuffer): void =>
  parentPort?.postMessage(message, memory ? [memory] : [])
const fail = (error: unknown): void => post({ kind: 'failed', error: toErrorData(error) })

async function handle(engine: Engine, message: ToWorker): Promise<void> {
  if (message.kind === 'cancel') engine.cancel()
  else if (message.kind === 'stop') {
    await engine.stop(message.summary)
    post({ kind: 'stopped' })
  } else {
    for (const job of message.jobs) {
      const end = await engine.process(job, piece => post({ kind: 'piece', piece }, piece.memory))
      post({ kind: 'end', end }, end.piece.memory)
      // What one job left running must not be blamed on the next.
      await setImmediate()
    }
  }
}

// An error is judged here, since not every kind crosses threads whole.
process.on('uncaughtExceptionMonitor', error => {
  const outage = process.listenerCount('uncaughtException') === 0 ? outageIn(error) : undefined
  if (outage) post({ kind: 'outage', outage: { reason: outage.message, retryAfterMs: outage.retryAfterMs } })
})

// Outside a batch, this shows that nothing a step left running blocks the thread. It also keeps the thread alive while
// `init` waits, even on something that holds no handle.
setInterval(() => progress.get('timed') === 0 && progress.add('clock', 1), PULSE_MS)

Engine.start(plan, options, progress, (...entry) => post({ kind: 'log', entry })).then(engine => {
  parentPort?.on('message', (message: ToWorker) => handle(engine, message).catch(fail))
  post({ kind: 'ready', jsonPath: engine.jsonPath })
}, fail)
