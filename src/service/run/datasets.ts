import { returnBuffer } from '../../common/bytes/buffer-pool.js'
import { checkAll, Invalid } from '../../common/errors.js'
import { sleep } from '../../common/time/waiting.js'
import type { DatasetPlan, Plan } from '../../config/plan/plan.js'
import { countPartitions } from '../../connectors/kafka/admin/topics.js'
import { Cluster } from '../../connectors/kafka/client/cluster.js'
import { type BoundedRange, type Range, rangesOf, scan } from '../../connectors/kafka/fetching/scan.js'
import type { StoreWriter } from '../../core/state/writers/store-writer.js'
import type { Reporter } from '../../model/ports.js'

const NEW_PARTITIONS_MS = 10_000

/** Retries a call through outages, or fails at the first outage, as the command requires. */
export type RetryPolicy = <T>(subject: string, call: () => Promise<T>) => Promise<T>

type TopicDataset = Extract<DatasetPlan, { topic: string }>

/** Fills the store with a pipeline's datasets, and keeps the datasets that come from topics up to date. */
export class Datasets {
  private readonly followable: { index: number; dataset: TopicDataset; cluster: Cluster; ranges: BoundedRange[] }[] = []

  constructor(
    private readonly plan: Plan,
    private readonly storeWriter: StoreWriter,
    private readonly reporter: Reporter,
    private readonly retrying: RetryPolicy,
    private readonly signal: AbortSignal,
  ) {}

  /** Loads the datasets that `wanted` picks, each to its present end. */
  load(wanted: (dataset: DatasetPlan) => boolean = () => true): Promise<void> {
    return checkAll(
      this.plan.datasets.map(
        async (dataset, index) =>
          wanted(dataset) && ('topic' in dataset ? this.loadTopic(dataset, index) : this.loadFile(dataset, index)),
      ),
    )
  }

  /** Follows the datasets' topics until the signal aborts. Rejects if a dataset can no longer be followed. */
  async follow(): Promise<void> {
    await Promise.all(
      this.followable.map(async ({ index, dataset, cluster, ranges }) => {
        const follow = (each: Range[]): Promise<void> => this.read(dataset, index, cluster, each, true)
        const awaitNew = async (known: number): Promise<unknown> => {
          await sleep(NEW_PARTITIONS_MS, this.signal)
          const all = await cluster
            .refresh()
            .then(() => cluster.partitionsOf(dataset.topic))
            .catch(() => [])
          if (all.length <= known) return undefined
          return Promise.all([follow(all.slice(known).map(each => ({ ...each, from: 0 }))), watch(all.length)])
        }
        const watch = async (known: number): Promise<void> => {
          while ((await awaitNew(known)) === undefined);
        }
        await Promise.all([
          follow(ranges.map(range => ({ ...range, from: range.end, end: undefined }))),
          watch(ranges.length),
        ])
      }),
    )
  }

  private async loadFile({ name }: DatasetPlan, index: number): Promise<void> {
    const repeated = await this.storeWriter.call('loadDatasetFile', index)
    if (repeated > 0)
      this.reporter.warn(`${repeated} rows of the dataset "${name}" repeat a key; the last of each is used`)
  }

  private async loadTopic(dataset: TopicDataset, index: number): Promise<void> {
    const { topic, where, name, kafka } = dataset
    const cluster = new Cluster(kafka, message => this.reporter.warn(message))
    this.signal.addEventListener('abort', () => cluster.close(), { once: true })
    const ranges = await this.retrying(`the dataset "${name}"`, () =>
      rangesOf(cluster, [topic], 'earliest', 'latest'),
    ).catch(error => {
      throw error instanceof Invalid ? new Invalid([{ where, message: error.message }]) : error
    })
    await this.read(dataset, index, cluster, ranges, false)
    this.reporter.info(`loaded the dataset "${name}"`)
    this.followable.push({ index, dataset, cluster, ranges })
  }

  private async read(
    { name, topic }: TopicDataset,
    index: number,
    cluster: Cluster,
    ranges: Range[],
    journaled: boolean,
  ): Promise<void> {
    for await (const { bytes, framing, from, to } of scan(cluster, ranges, this.reporter, this.signal)) {
      const faults = await this.retrying(`the dataset "${name}"`, () =>
        this.storeWriter.call(
          'loadDatasetChunk',
          index,
          { bytes, framing, from, to },
          journaled,
          Number(countPartitions(cluster, topic)),
        ),
      )
      for (const fault of faults) this.reporter.warn(`the dataset "${name}" ${fault}`)
      returnBuffer(bytes.buffer)
    }
  }
}
