import type { Summary } from '../api/types.js'
import type { Plan } from '../compile/plan.js'
import type { EngineOptions } from '../engine/engine.js'
import { sharedAbort } from '../model/waiting.js'
import type { Monitor } from '../observability/monitor.js'
import { BatchSize } from '../pipeline/batch-size.js'
import type { Crew } from '../pipeline/dispatcher.js'
import { Shares } from '../pipeline/shares.js'
import { Keeper } from '../workers/keeper.js'
import { Pool } from '../workers/pool.js'
import { Datasets, type Patience } from './datasets.js'
import { makeScratch } from './scratch.js'

/** The threads and the store that every command runs its steps with. */
export class Workshop implements Crew {
  readonly pool: Pool
  readonly keeper: Keeper
  readonly shares: Shares
  readonly datasets: Datasets
  readonly batchSize: BatchSize
  private readonly closing = sharedAbort()

  private constructor(
    readonly plan: Plan,
    readonly reporter: Monitor,
    readonly bounded: boolean,
    private readonly scratch: Awaited<ReturnType<typeof makeScratch>>,
    patiently: Patience,
    trial: EngineOptions['trial'],
  ) {
    this.pool = new Pool(plan, { scratch: scratch.path, trial }, reporter)
    this.keeper = new Keeper(plan, scratch.path)
    this.shares = new Shares(this.keeper)
    this.datasets = new Datasets(plan, this.keeper, reporter, patiently, this.closing.signal)
    this.batchSize = new BatchSize(plan.settings.batch)
  }

  static async create(
    plan: Plan,
    monitor: Monitor,
    bounded: boolean,
    patiently: Patience,
    trial?: EngineOptions['trial'],
  ): Promise<Workshop> {
    return new Workshop(plan, monitor, bounded, await makeScratch(plan), patiently, trial)
  }

  async close(summary?: Summary): Promise<void> {
    this.closing.abort()
    await this.pool.stop(summary)
    await this.keeper.close()
    this.scratch.remove()
  }
}
