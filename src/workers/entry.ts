/** A worker thread: an engine behind a message port. */

import { writeFileSync } from 'node:fs'
import { setImmediate } from 'node:timers/promises'
import { serialize } from 'node:v8'
import { parentPort, workerData } from 'node:worker_threads'
import { Engine } from '../engine/engine.js'
import { type Job, Progress } from '../engine/job.js'
import { outageIn } from '../engine/outages.js'
import { toErrorData } from '../model/errors.js'
import { MIB } from '../model/limits.js'
import type { FromWorker, ToWorker, WorkerSetup } from './messages.js'

const PULSE_MS = 5000

const { plan, options, progress: cells, reportFd } = workerData as WorkerSetup
const progress = new Progress(cells)

function report(descriptor: number, message?: FromWorker): void {
  const frame = Buffer.concat([Buffer.alloc(4), serialize([new Float64Array(cells), message])])
  frame.writeUInt32BE(frame.length - 4)
  writeFileSync(descriptor, frame)
}

if (reportFd !== undefined) progress.onChange = () => report(reportFd)
const post = (message: FromWorker, memory?: ArrayBuffer): void =>
  reportFd === undefined ? parentPort?.postMessage(message, memory ? [memory] : []) : report(reportFd, message)
const fail = (error: unknown): void => post({ kind: 'failed', error: toErrorData(error) })

/** The jobs that are left are given up on a cancel, or after much output, since the budget has not counted that. */
async function runAll(engine: Engine, jobs: Job[]): Promise<void> {
  let bytes = 0
  for (const job of jobs) {
    const end = await engine.process(job, piece => {
      bytes += piece.memory.byteLength
      post({ kind: 'piece', piece }, piece.memory)
    })
    bytes += end.piece.memory.byteLength
    const isLast = job === jobs.at(-1) || bytes > MIB || progress.get('cancelled') === 1
    post({ kind: 'end', end, isLast }, end.piece.memory)
    if (isLast) return
    // A promise that this job left rejected ends the thread here, and not in the next job.
    await setImmediate()
  }
}

async function handle(engine: Engine, message: ToWorker): Promise<void> {
  if (message.kind === 'cancel') engine.cancel()
  else if (message.kind === 'stop') {
    await engine.stop(message.summary)
    post({ kind: 'stopped' })
  } else await runAll(engine, message.jobs)
}

// An error is judged here, since not every kind crosses threads whole.
process.on('uncaughtExceptionMonitor', error => {
  const outage = process.listenerCount('uncaughtException') === 0 ? outageIn(error) : undefined
  if (outage) post({ kind: 'outage', outage: { reason: outage.message, retryAfterMs: outage.retryAfterMs } })
})

// Outside a batch, this shows that nothing a step left running blocks the thread. It also keeps the thread alive while
// `init` waits, even on something that holds no handle.
setInterval(() => progress.pulse(), PULSE_MS)

Engine.start(plan, options, progress, (...entry) => post({ kind: 'log', entry })).then(engine => {
  parentPort?.on('message', (message: ToWorker) => handle(engine, message).catch(fail))
  post({ kind: 'ready', jsonPath: engine.jsonPath })
}, fail)
