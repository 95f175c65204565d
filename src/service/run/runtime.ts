import type { Summary } from '../../api/types.js'
import type { Clock } from '../../common/time/clock.js'
import { sharedAbort } from '../../common/time/waiting.js'
import type { Plan } from '../../config/plan/plan.js'
import { StoreThread, type StoreWriter } from '../../core/state/writers/store-writer.js'
import { BatchSize } from '../../core/tasks/batch-size.js'
import type { LoopDependencies } from '../../core/tasks/dependencies.js'
import { StatePartitions } from '../../core/tasks/state-partitions.js'
import { Pool } from '../../core/workers/pool.js'
import type { WorkerOptions } from '../../core/workers/thread.js'
import type { Monitor } from '../observability/monitor.js'
import { Datasets, type RetryPolicy } from './datasets.js'
import { makeScratch, type Scratch } from './scratch.js'

export interface RuntimeOptions extends Pick<WorkerOptions, 'dryRun' | 'startRunner'> {
  bounded: boolean
  retrying: RetryPolicy
  /** Whether the store may outlive the run. */
  keepsState?: boolean
  /** Default: LMDB files on the disk. */
  openStore?: typeof openOnDisk
}

async function openOnDisk(
  plan: Plan,
  mayKeep: boolean,
  monitor: Monitor,
): Promise<{ scratch: Scratch; writer: StoreWriter }> {
  const scratch = await makeScratch(plan, mayKeep, monitor)
  return { scratch, writer: new StoreThread(plan, scratch.place, scratch.layout) }
}

/** The threads and the store that every command runs its steps with. */
export class Runtime implements LoopDependencies {
  readonly clock: Clock
  readonly bounded: boolean
  readonly pool: Pool
  readonly state: StatePartitions
  readonly datasets: Datasets
  readonly batchSize: BatchSize
  private readonly closing = sharedAbort()

  private constructor(
    readonly plan: Plan,
    readonly reporter: Monitor,
    private readonly scratch: Scratch,
    readonly storeWriter: StoreWriter,
    { bounded, retrying, dryRun, startRunner }: RuntimeOptions,
  ) {
    this.clock = reporter.clock
    this.bounded = bounded
    this.pool = new Pool(plan, { scratch: scratch.place, dryRun, startRunner, clock: this.clock }, reporter)
    this.state = new StatePartitions(this.storeWriter)
    this.datasets = new Datasets(plan, this.storeWriter, reporter, retrying, this.closing.signal)
    this.batchSize = new BatchSize(plan.settings.batch)
  }

  static async create(plan: Plan, monitor: Monitor, options: RuntimeOptions): Promise<Runtime> {
    const { keepsState = false, openStore = openOnDisk } = options
    const { scratch, writer } = await openStore(plan, keepsState, monitor)
    const runtime = new Runtime(plan, monitor, scratch, writer, options)
    if (scratch.layout !== undefined)
      await options
        .retrying('the state store', () => runtime.state.inherit())
        .catch(error => runtime.close().then(() => Promise.reject(error)))
    return runtime
  }

  async close(summary?: Summary): Promise<void> {
    this.closing.abort()
    await this.pool.stop(summary)
    await this.storeWriter.close()
    this.scratch.remove()
  }
}
