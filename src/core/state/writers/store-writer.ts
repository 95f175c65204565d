import { Worker } from 'node:worker_threads'
import { type ErrorData, Fatal, fromErrorData, messageOf } from '../../../common/errors.js'
import { packagePath } from '../../../common/host/package-root.js'
import type { Plan } from '../../../config/plan/plan.js'
import type { StorePlace } from '../store-files.js'
import type { Writers } from './writers.js'

type Reply<Method extends keyof Writers> = Promise<Awaited<ReturnType<Writers[Method]>>>

/** Every write to the store goes through here. Calls begin in the order in which they are made. */
export interface StoreWriter {
  call<Method extends keyof Writers>(method: Method, ...args: Parameters<Writers[Method]>): Reply<Method>
  close(): Promise<void>
}

/** Writes in a thread of its own, so that a restore holds up nothing else. The thread starts with the first call. */
export class StoreThread implements StoreWriter {
  private worker: Worker | undefined
  private failure: Error | undefined
  private calls = 0
  private readonly waiting = new Map<number, { resolve(result: never): void; reject(error: Error): void }>()

  constructor(
    private readonly plan: Plan,
    private readonly scratch: StorePlace,
    /** Set if the store outlives the process. */
    private readonly layout: string | undefined,
  ) {}

  call<Method extends keyof Writers>(method: Method, ...args: Parameters<Writers[Method]>): Reply<Method> {
    return new Promise((resolve, reject) => {
      if (this.failure) throw this.failure
      this.waiting.set(++this.calls, { resolve, reject })
      this.worker ??= this.start()
      this.worker.postMessage({ id: this.calls, method, args })
    })
  }

  async close(): Promise<void> {
    const closing = this.layout !== undefined && this.worker && this.call('closeStore').catch(() => {})
    this.failure = new Fatal('the store is closed')
    await closing
    await this.worker?.terminate()
  }

  private start(): Worker {
    const worker = new Worker(packagePath('dist/core/state/writers/store-writer-entry.js'), {
      workerData: { plan: this.plan, scratch: this.scratch, layout: this.layout },
      // The thread's objects are short-lived, so a larger young generation would only be more resident memory.
      resourceLimits: { maxYoungGenerationSizeMb: 6 },
      execArgv: [],
    })
    worker.on('message', ({ id, result, error }: { id: number; result: never; error?: ErrorData }) => {
      if (error) this.waiting.get(id)?.reject(fromErrorData(error))
      else this.waiting.get(id)?.resolve(result)
      this.waiting.delete(id)
    })
    worker.on('error', error => {
      this.failure = new Fatal(`the store in ${this.scratch.directory} failed: ${messageOf(error)}`)
    })
    worker.on('exit', () => {
      this.failure ??= new Fatal('the store’s thread ended')
      for (const { reject } of this.waiting.values()) reject(this.failure)
    })
    return worker
  }
}
