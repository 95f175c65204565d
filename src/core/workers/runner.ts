/** Where a worker can run: in a thread of its own, in a child process, or in the caller's thread. */

import { fork } from 'node:child_process'
import type { Readable } from 'node:stream'
import { deserialize } from 'node:v8'
import { Worker } from 'node:worker_threads'
import { codeOf, messageOf } from '../../common/errors.js'
import { packagePath } from '../../common/host/package-root.js'
import { Progress } from '../engine/job.js'
import type { FromWorker, ToWorker, WorkerSetup } from './messages.js'

/** Large enough that a batch's objects die young, and no larger, since all of it stays resident. */
const YOUNG_GENERATION_MB = 24
/** The child's worker writes to this descriptor synchronously, so that what it said before a crash is not lost. */
export const REPORT_FD = 4

/** How a worker ended. */
export interface Exit {
  status: number
  /** The signal that ended the worker, if it had a process of its own. */
  signal?: string
  /** What the worker died of, if that was an error. */
  error?: { message: string; code?: string; stack?: string }
}

export interface Listener {
  message(message: FromWorker): void
  exit(exit: Exit): void
}

export interface Runner {
  pid?: number
  post(message: ToWorker, transfer?: ArrayBuffer[]): void
  terminate(): Promise<unknown>
}

export type StartRunner = (setup: WorkerSetup, listener: Listener) => Runner

/** For tests and debuggers. Nothing can end a step that hangs here. */
export function inCaller(setup: WorkerSetup, listener: Listener): Runner {
  const serving = import('./serve.js').then(({ serve }) => serve(setup, new Progress(setup.progress), listener.message))
  return { post: message => void serving.then(handle => handle(message)), async terminate() {} }
}

export function inThread(workerData: WorkerSetup, listener: Listener): Runner {
  const worker = new Worker(packagePath('dist/core/workers/entry.js'), {
    workerData,
    resourceLimits: {
      maxOldGenerationSizeMb: workerData.plan.workerMemoryMb,
      maxYoungGenerationSizeMb: YOUNG_GENERATION_MB,
    },
    stdout: true,
    execArgv: [],
  })
  // Standard output belongs to the command, whatever a transformer prints.
  worker.stdout.on('data', text => process.stderr.write(text))
  let error: Exit['error']
  worker.on('message', listener.message)
  worker.on('error', (cause: unknown) => {
    const stack = cause instanceof Error ? cause.stack : undefined
    error = { message: messageOf(cause ?? 'nothing'), code: codeOf(cause), stack }
  })
  worker.on('exit', status => listener.exit({ status, error }))
  return { post: (message, transfer) => worker.postMessage(message, transfer), terminate: () => worker.terminate() }
}

/** A frame is a length u32, and then the worker's progress and perhaps a message, serialized. */
function readReports(stream: Readable, handle: (report: [Float64Array, FromWorker | undefined]) => void): void {
  let length: number | undefined
  stream.on('readable', () => {
    for (let bytes: Buffer | null; (bytes = stream.read(length ?? 4)) && bytes.length === (length ?? 4); ) {
      if (length !== undefined) handle(deserialize(bytes))
      length = length === undefined ? bytes.readUInt32BE() : undefined
    }
  })
}

/** Slower, since everything is copied, but no crash of the worker can end this process. */
export function inProcess({ progress: cells, ...setup }: WorkerSetup, listener: Listener): Runner {
  const child = fork(packagePath('dist/core/workers/host-entry.js'), {
    execArgv: [],
    serialization: 'advanced',
    stdio: ['ignore', 2, 2, 'ipc', 'pipe'],
  })
  const progress = new Progress(cells)
  let told: Exit | undefined
  readReports(child.stdio[REPORT_FD] as Readable, ([latest, message]) => {
    progress.copy(latest)
    if (message) listener.message(message)
  })
  child.on('message', (exit: Exit) => (told = exit))
  child.on('error', () => {})
  const closed = new Promise<void>(resolve =>
    child.on('close', (status, signal) =>
      resolve(listener.exit(told ?? { status: status ?? 1, signal: signal ?? undefined })),
    ),
  )
  const post = (message: object): void => void child.send(message, () => {})
  post(setup)
  return {
    pid: child.pid,
    post,
    terminate() {
      child.kill('SIGKILL')
      return closed
    },
  }
}
