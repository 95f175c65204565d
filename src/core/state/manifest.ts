/**
 * A store that outlives its process is trusted only as far as this file vouches for it. The store is synced only at a clean
 * stop. After a kill it is still whole, since its writes are in the system's cache; after a reboot it may not be.
 */

import { closeSync, fsyncSync, openSync, readFileSync, readSync, rmSync, statSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { crc32 } from '@node-rs/crc32'
import { MIB } from '../../common/limits.js'
import { DATA, LOCKS } from './store-files.js'

const VERSION = 1
const SEAL = 'seal.json'
/** It is overwritten in place, with one write of this size. */
const SEAL_BYTES = 256
/** A larger store would take too long to read through at each stop and start. */
const MAX_CHECKED_BYTES = 2048 * MIB
const LONGEST_WRITE_MS = 10_000

interface Contents {
  version: number
  /** A digest of the tables that the store was laid out for. */
  layout: number
  /** Unset after a clean stop. */
  boot?: string
  bytes: number
  changedAt: number
  /** Set from before a write until after it. */
  writingSince?: number
  checksum?: number
}

function bootId(): string {
  try {
    return readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim()
  } catch {
    return `unknown ${process.pid} ${performance.timeOrigin}`
  }
}

function checksumOf(path: string): number {
  const [file, block] = [openSync(path, 'r'), Buffer.allocUnsafe(MIB)]
  let checksum = 0
  for (let read: number; (read = readSync(file, block)) > 0; ) checksum = crc32(block.subarray(0, read), checksum)
  closeSync(file)
  return checksum
}

function faultOf(directory: string, layout: string): string | undefined {
  const { size, mtimeMs } = statSync(join(directory, DATA))
  if (size === 0) return undefined
  const seal: Contents = JSON.parse(readFileSync(join(directory, SEAL), 'utf8'))
  if (seal.version !== VERSION) return 'another release wrote it'
  if (seal.layout !== crc32(layout)) return 'the pipeline’s tables have changed'
  if (seal.boot !== undefined && seal.boot !== bootId()) return 'the machine stopped before it was closed'
  const isUntouched =
    seal.writingSince === undefined
      ? size === seal.bytes && mtimeMs === seal.changedAt
      : size >= seal.bytes && mtimeMs < seal.writingSince + LONGEST_WRITE_MS
  const isWhole =
    seal.checksum === undefined
      ? isUntouched
      : size === seal.bytes && seal.checksum === checksumOf(join(directory, DATA))
  return isWhole ? undefined : 'it is damaged, or something else has changed it'
}

/** Removes a store that cannot be trusted, and says why. Nothing may have it open. */
export function discardUnlessSealed(directory: string, layout: string): string | undefined {
  let fault: string | undefined
  try {
    fault = statSync(join(directory, DATA), { throwIfNoEntry: false }) && faultOf(directory, layout)
  } catch {
    fault = 'its seal is missing or damaged'
  }
  for (const name of fault ? [DATA, LOCKS, SEAL] : [LOCKS])
    rmSync(join(directory, name), { force: true, recursive: true })
  return fault
}

/** Kept up by the one thread that writes the store. */
export class Seal {
  private readonly file: number
  private readonly data: string
  private readonly boot = bootId()

  constructor(
    directory: string,
    private readonly layout: string,
  ) {
    this.data = join(directory, DATA)
    this.file = openSync(join(directory, SEAL), 'w')
    this.write({ boot: this.boot })
    // The seal of a clean stop must be gone from the disk before the store changes.
    fsyncSync(this.file)
  }

  around(write: () => void): void {
    this.write({ boot: this.boot, writingSince: Date.now() })
    try {
      write()
    } finally {
      this.write({ boot: this.boot })
    }
  }

  close(): void {
    const data = openSync(this.data, 'r+')
    fsyncSync(data)
    closeSync(data)
    this.write({ checksum: statSync(this.data).size <= MAX_CHECKED_BYTES ? checksumOf(this.data) : undefined })
    closeSync(this.file)
  }

  private write(more: Partial<Contents>): void {
    const { size: bytes, mtimeMs: changedAt } = statSync(this.data)
    const contents: Contents = { version: VERSION, layout: crc32(this.layout), bytes, changedAt, ...more }
    writeSync(this.file, JSON.stringify(contents).padEnd(SEAL_BYTES), 0)
  }
}
