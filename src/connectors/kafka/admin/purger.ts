import { Invalid } from '../../../common/errors.js'
import { unlessAborted } from '../../../common/time/waiting.js'
import type { Reporter } from '../../../model/ports.js'
import type { Cluster } from '../client/cluster.js'
import type { TopicInput } from '../fetching/fetcher.js'
import { purge } from './requests.js'

const PURGE_MS = 3000

/** Deletes the records that have been read from the given repartition topics, and never from any other topic. */
export class Purger {
  /** By partition: the records have been deleted up to here. */
  private readonly purged = new Map<string, number>()

  constructor(
    private readonly cluster: Cluster,
    private readonly topics: ReadonlySet<string>,
    private readonly reporter: Reporter,
  ) {}

  /** Never throws, since a purge that fails can wait for the next call. */
  async purge(positions: { input: TopicInput; committed: number }[]): Promise<void> {
    const ends = positions
      .filter(({ input, committed }) => this.topics.has(input.topic) && committed > (this.purged.get(input.id) ?? 0))
      .map(({ input, committed }) => ({ ...input, offset: committed }))
    try {
      await unlessAborted(purge(this.cluster, ends), AbortSignal.timeout(PURGE_MS))
      for (const { id, offset } of ends) this.purged.set(id, offset)
    } catch (error) {
      if (error instanceof Invalid)
        this.reporter.warn(`an internal topic cannot be purged, and will grow for ever: ${error.message}`)
    }
  }
}
