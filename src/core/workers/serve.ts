import { setImmediate } from 'node:timers/promises'
import { toErrorData } from '../../common/errors.js'
import { MIB } from '../../common/limits.js'
import { needsStore } from '../../config/plan/plan.js'
import { Engine, type EngineOptions } from '../engine/engine.js'
import type { Job, Progress } from '../engine/job.js'
import type { Store } from '../state/store.js'
import type { FromWorker, ToWorker, WorkerSetup } from './messages.js'

type Post = (message: FromWorker, memory?: ArrayBuffer) => void

const openLmdb = async ({ scratch }: EngineOptions): Promise<Store> =>
  new (await import('../state/lmdb-store.js')).LmdbStore(scratch)

/** Leaves the remaining jobs unstarted after a cancel, or after much output, which the fetch budget has not counted. */
async function runAll(engine: Engine, jobs: Job[], progress: Progress, post: Post): Promise<void> {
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

/** Starts an engine, and returns its message handler. No message may be sent before the engine has posted `ready`. */
export function serve(
  { plan, options }: WorkerSetup,
  progress: Progress,
  post: Post,
  openStore = openLmdb,
): (message: ToWorker) => void {
  const fail = (error: unknown): void => post({ kind: 'failed', error: toErrorData(error) })
  const start = async (): Promise<Engine> => {
    if (plan.inspect) (await import('../../common/host/debugger.js')).listenForDebugger(plan.inspect)
    const store = needsStore(plan) ? await openStore(options) : undefined
    return Engine.start(plan, options, store, progress, (...entry) => post({ kind: 'log', entry }))
  }
  const starting = start()
  starting.then(engine => post({ kind: 'ready', jsonPath: engine.jsonPath }), fail)
  const handle = async (message: ToWorker): Promise<void> => {
    const engine = await starting
    if (message.kind === 'cancel') engine.cancel()
    else if (message.kind === 'jobs') await runAll(engine, message.jobs, progress, post)
    else await engine.stop(message.summary).then(() => post({ kind: 'stopped' }))
  }
  return message => void handle(message).catch(fail)
}
