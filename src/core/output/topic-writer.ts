import { BadData, TooLarge } from '../../common/errors.js'
import { compress } from '../../formats/compression/codecs.js'
import { partitionOf } from '../../formats/record-batch/partitioner.js'
import { loneBatchBytes } from '../../formats/record-batch/write.js'
import type { Compression, Destinations, TopicLimits } from '../../model/piece.js'
import type { OutputBuffer, TopicTarget } from './output-buffer.js'

/** The limits for a dry run, which has no cluster to ask. */
const ANYTHING: TopicLimits = {
  partitions: 1,
  maxBatchBytes: 2 ** 30,
  sizeSetting: 'max.message.bytes',
  codec: 'producer',
  compacted: false,
  maxPastMs: Number.POSITIVE_INFINITY,
  maxFutureMs: Number.POSITIVE_INFINITY,
}

const refusal = (reason: string): BadData => new BadData(reason, reason)

/** One topic as a worker writes to it. It lets through only records that the topic accepts. */
export class TopicWriter {
  readonly limits: TopicLimits
  private readonly targets: TopicTarget[]

  constructor(
    private readonly topic: string,
    private readonly codec: Compression,
    destinations: Destinations,
  ) {
    this.limits = destinations.get(topic) ?? ANYTHING
    this.targets = Array.from({ length: this.limits.partitions }, (_, partition) => ({
      topic,
      partition,
      codec,
      maxBytes: this.limits.maxBatchBytes,
    }))
  }

  target(defaultPartition: number): TopicTarget {
    return this.targets[defaultPartition % this.targets.length]
  }

  targetForKey(bytes: Uint8Array, start: number, end: number): TopicTarget {
    return this.targets[partitionOf(bytes, start, end, this.targets.length)]
  }

  keylessTarget(defaultPartition: number): TopicTarget {
    if (this.limits.compacted)
      throw refusal(`the topic "${this.topic}" is compacted, and takes no record without a key`)
    return this.target(defaultPartition)
  }

  /** A record with no timestamp, which Kafka gives as -1, is stamped with the present. */
  checkedTimestamp(timestamp: number, now: number): number {
    if (timestamp === -1) return now
    // A broker stores a time before 1970, but fails on it whenever it builds the batch again.
    const { codec, compacted, maxFutureMs, maxPastMs } = this.limits
    if (timestamp < 0 && (compacted || !(codec === 'producer' || (codec === 'uncompressed' && this.codec === 'none'))))
      throw refusal(
        `the timestamp is before 1970, which the topic "${this.topic}" cannot hold, since it is compacted or sets compression.type`,
      )
    if (Math.abs(timestamp) > 2 ** 51 || timestamp - now > maxFutureMs || now - timestamp > maxPastMs)
      throw refusal(
        `the timestamp is outside the range that the topic "${this.topic}" accepts (message.timestamp.before.max.ms and .after.max.ms)`,
      )
    return Math.floor(timestamp)
  }

  /** Whether the record that is being written would be accepted, in a batch of its own if need be. */
  fits({ arena, start }: OutputBuffer): boolean {
    const { codec, limits } = this
    if (loneBatchBytes(arena.at - start) <= limits.maxBatchBytes) return true
    const staysCompressed = codec !== 'none' && ['producer', codec].includes(limits.codec)
    // The bytes in front of the body may change how it compresses, a little.
    return (
      staysCompressed && loneBatchBytes(compress(codec, arena.view(start)).length) * 1.01 + 64 <= limits.maxBatchBytes
    )
  }

  /** Throws unless the record that is being written fits. */
  checkSize(buffer: OutputBuffer, what: string): void {
    if (this.fits(buffer)) return
    const limit = `the limit of the topic "${this.topic}" (${this.limits.sizeSetting}, ${this.limits.maxBatchBytes})`
    throw new TooLarge(
      `${what} has ${buffer.arena.at - buffer.start} bytes, which is over ${limit}`,
      `${what} is over ${limit}`,
    )
  }
}
