/** A child process that holds one worker thread. Its main thread stays free, so that it ends when its parent does. */

import { die, serveParent } from '../../common/host/processes.js'
import { Progress } from '../engine/job.js'
import { tuneHeaps } from './heap.js'
import type { ToWorker, WorkerSetup } from './messages.js'
import { inThread, REPORT_FD } from './runner.js'

tuneHeaps()
serveParent()

process.once('message', (setup: Omit<WorkerSetup, 'progress'>) => {
  const progress = new Progress()
  const worker = inThread(
    { ...setup, progress: progress.memory, reportFd: REPORT_FD },
    { message() {}, exit: exit => process.send?.(exit, die) },
  )
  process.on('message', (message: ToWorker) => {
    progress.set('cancelled', Number(message.kind === 'cancel'))
    // A job's buffer is transferred to the worker, so it must not be a view into the message's buffer.
    if (message.kind === 'jobs') for (const job of message.jobs) job.bytes = new Uint8Array(job.bytes)
    worker.post(message)
  })
})
