import { MIB } from '../../../common/limits.js'
import { Refusal } from './errors.js'

const TLS_ALERT = 0x1503
const SCRATCH_BYTES = 64 * 1024
const MAX_FRAME_BYTES = 1024 * MIB
const MAX_REUSED_BYTES = 16 * MIB

/**
 * Cuts a socket's bytes into replies, each a length i32 and that many bytes. The socket reads a large reply straight
 * into its final place, where kafkajs would allocate every 64 KiB and then join them.
 */
export class Frames {
  private readonly scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES)
  private head: Buffer = Buffer.alloc(0)
  private frame: Buffer | undefined
  private filled = 0
  private spare: Buffer = Buffer.alloc(0)

  /** With `reuse`, a reply's bytes are good only until the next reply. */
  constructor(
    private readonly reuse: boolean,
    private readonly onFrame: (frame: Buffer) => void,
    private readonly sender = 'the broker',
  ) {}

  /** Where the socket should read to next. */
  target(): Buffer {
    return this.frame ? this.frame.subarray(this.filled) : this.scratch
  }

  /** Takes note of the bytes that were read into the last target. Throws if they cannot be a Kafka reply. */
  advance(count: number): void {
    if (this.frame) {
      this.filled += count
      this.deliverIfWhole()
      return
    }
    let bytes: Buffer = this.scratch.subarray(0, count)
    if (this.head.length > 0) bytes = Buffer.concat([this.head, bytes])
    while (bytes.length >= 4) {
      const size = bytes.readInt32BE(0)
      if (bytes.readUInt16BE(0) === TLS_ALERT)
        throw new Refusal(`${this.sender} speaks TLS on this port`, 'Set kafka.ssl.')
      if (size < 4 || size > MAX_FRAME_BYTES) throw new Error('the reply is not Kafka’s. Check the port')
      this.frame = this.allocate(size)
      this.filled = bytes.copy(this.frame, 0, 4)
      bytes = bytes.subarray(4 + this.filled)
      this.deliverIfWhole()
    }
    this.head = Buffer.from(bytes)
  }

  private allocate(size: number): Buffer {
    if (!this.reuse || size > MAX_REUSED_BYTES) return Buffer.allocUnsafe(size)
    if (this.spare.length < size) this.spare = Buffer.allocUnsafeSlow(Math.ceil(size * 1.25))
    return this.spare.subarray(0, size)
  }

  private deliverIfWhole(): void {
    const { frame } = this
    if (frame?.length !== this.filled) return
    this.frame = undefined
    this.onFrame(frame)
  }
}
