/** A child process that holds one worker thread. Its main thread stays free, so that it ends when its parent does. */

import { writeFileSync } from 'node:fs'
import { Progress } from '../engine/job.js'
import { tuneHeaps } from './heap.js'
import type { ToWorker, WorkerSetup } from './messages.js'
import { inThread, REPORT_FD } from './runner.js'

tuneHeaps()

const die = (): boolean => process.kill(process.pid, 'SIGKILL')

// A terminal signals the whole group, and the parent decides when its workers stop.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => {})
process.on('disconnect', die)
try {
  // If the kernel must end a process for its memory, it should be this one.
  writeFileSync('/proc/self/oom_score_adj', '1000')
} catch {}

process.once('message', (setup: Omit<WorkerSetup, 'progress'>) => {
  const progress = new Progress()
  const worker = inThread(
    { ...setup, progress: progress.memory, reportFd: REPORT_FD },
    { message() {}, exit: exit => process.send?.(exit, die) },
  )
  process.on('message', (message: ToWorker) => {
    progress.set('cancelled', Number(message.kind === 'cancel'))
    // A job's memory becomes its worker's, so it must not be part of the message's.
    for (const job of message.kind === 'jobs' ? message.jobs : []) job.bytes = new Uint8Array(job.bytes)
    worker.post(message)
  })
})
