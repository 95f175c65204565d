/**
 * A store that outlives its process is trusted only if its manifest matches it. The store is synced only at a clean stop.
 * After a kill it is still complete, since its writes are in the system's cache. After a reboot it may not be.
 */

import { closeSync, fsyncSync, openSync, readFileSync, readSync, rmSync, statSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { crc32 } from '@node-rs/crc32'
import { MIB } from '../../common/limits.js'
import { DATA, LOCKS } from './store-files.js'
import { decodeManifest, encodeManifest, type ManifestRecord } from './stored-layouts.js'

const VERSION = 1
const MANIFEST = 'seal.json'
/** The manifest is overwritten in place, with one write of this size. */
const MANIFEST_BYTES = 256
/** A larger store would take too long to read through at each stop and start. */
const MAX_CHECKED_BYTES = 2048 * MIB
const LONGEST_WRITE_MS = 10_000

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
  const manifest = decodeManifest(readFileSync(join(directory, MANIFEST), 'utf8'))
  if (manifest.version !== VERSION) return 'another release wrote it'
  if (manifest.layout !== crc32(layout)) return 'the pipeline’s tables have changed'
  if (manifest.boot !== undefined && manifest.boot !== bootId()) return 'the machine stopped before it was closed'
  const isUntouched =
    manifest.writingSince === undefined
      ? size === manifest.bytes && mtimeMs === manifest.changedAt
      : size >= manifest.bytes && mtimeMs < manifest.writingSince + LONGEST_WRITE_MS
  const isWhole =
    manifest.checksum === undefined
      ? isUntouched
      : size === manifest.bytes && manifest.checksum === checksumOf(join(directory, DATA))
  return isWhole ? undefined : 'it is damaged, or something else has changed it'
}

/** Removes a store that cannot be trusted, and returns the reason. The store must not be open. */
export function discardUntrustedStore(directory: string, layout: string): string | undefined {
  let fault: string | undefined
  try {
    fault = statSync(join(directory, DATA), { throwIfNoEntry: false }) && faultOf(directory, layout)
  } catch {
    fault = 'its seal is missing or damaged'
  }
  const remove = (name: string): void => rmSync(join(directory, name), { force: true, recursive: true })
  remove(LOCKS)
  if (fault) for (const name of [DATA, MANIFEST]) remove(name)
  return fault
}

/** The manifest file. The one thread that writes the store updates it before and after every write. */
export class Manifest {
  private readonly file: number
  private readonly data: string
  private readonly boot = bootId()

  constructor(
    directory: string,
    private readonly layout: string,
  ) {
    this.data = join(directory, DATA)
    this.file = openSync(join(directory, MANIFEST), 'w')
    this.write({ boot: this.boot })
    // The manifest of a clean stop must be gone from the disk before the store changes.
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

  private write(more: Partial<ManifestRecord>): void {
    const { size: bytes, mtimeMs: changedAt } = statSync(this.data)
    const json = encodeManifest({ version: VERSION, layout: crc32(this.layout), bytes, changedAt, ...more })
    writeSync(this.file, json.padEnd(MANIFEST_BYTES), 0)
  }
}
