import type { Summary } from '../api/types.js'
import type { Clock } from '../common/clock.js'
import { sharedAbort } from '../common/waiting.js'
import type { Plan } from '../config/compile/plan.js'
import { BatchSize } from '../core/tasks/batch-size.js'
import type { LoopDependencies } from '../core/tasks/dependencies.js'
import { StatePartitions } from '../core/tasks/state-partitions.js'
import { Pool } from '../core/workers/pool.js'
import { StoreWriter } from '../core/workers/store-writer.js'
import type { WorkerOptions } from '../core/workers/thread.js'
import { Datasets, type RetryPolicy } from './datasets.js'
import type { Monitor } from './observability/monitor.js'
import { makeScratch, type Scratch } from './scratch.js'

export interface RuntimeOptions extends Pick<WorkerOptions, 'dryRun' | 'startRunner'> {
  bounded: boolean
  retrying: RetryPolicy
  /** Whether the store may outlive the run. */
  keepsState?: boolean
}

/** The threads and the store that every command runs its steps with. */
export class Runtime implements LoopDependencies {
  readonly clock: Clock
  readonly bounded: boolean
  readonly pool: Pool
  readonly storeWriter: StoreWriter
  readonly state: StatePartitions
  readonly datasets: Datasets
  readonly batchSize: BatchSize
  private readonly closing = sharedAbort()

  private constructor(
    readonly plan: Plan,
    readonly reporter: Monitor,
    private readonly scratch: Scratch,
    { bounded, retrying, dryRun, startRunner }: RuntimeOptions,
  ) {
    this.clock = reporter.clock
    this.bounded = bounded
    this.pool = new Pool(plan, { scratch: scratch.path, dryRun, startRunner, clock: this.clock }, reporter)
    this.storeWriter = new StoreWriter(plan, scratch.path, scratch.layout)
    this.state = new StatePartitions(this.storeWriter)
    this.datasets = new Datasets(plan, this.storeWriter, reporter, retrying, this.closing.signal)
    this.batchSize = new BatchSize(plan.settings.batch)
  }

  static async create(plan: Plan, monitor: Monitor, options: RuntimeOptions): Promise<Runtime> {
    const runtime = new Runtime(plan, monitor, await makeScratch(plan, options.keepsState ?? false, monitor), options)
    if (runtime.scratch.layout !== undefined)
      await runtime.state.inherit().catch(error => runtime.close().then(() => Promise.reject(error)))
    return runtime
  }

  async close(summary?: Summary): Promise<void> {
    this.closing.abort()
    await this.pool.stop(summary)
    await this.storeWriter.close()
    this.scratch.remove()
  }
}
