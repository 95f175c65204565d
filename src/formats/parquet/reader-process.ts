/**
 * DuckDB decodes whole pages, and 2,048 rows at a time, whatever memory that takes, and a file of 1 kB can take gigabytes. It cannot
 * be stopped in a thread. So files are read in a child process, which is ended before it takes the run over its memory limit.
 */

import { fork } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { takeBuffer } from '../../common/bytes/buffer-pool.js'
import { messageOf, Outage } from '../../common/errors.js'
import { packagePath } from '../../common/host/package-root.js'
import { MEMORY_TICK_MS, residentBytes } from '../../common/host/processes.js'
import { MIB } from '../../common/limits.js'
import type { FileLayout } from '../../model/origin.js'
import { type Found, Rows, UnreadableFile } from '../reading/splitter.js'
import type { FolderColumn } from './folder-columns.js'
import type { ParquetFile } from './read.js'

/** The reader is ended once it and the main process use HIGH_WATER of the limit, if the reader itself uses LEAST_SHARE. */
const [HIGH_WATER, LEAST_SHARE] = [0.9, 0.25]
const IDLE_MS = 1000

export type Request = ({ kind: 'open' } & ParquetFile) | { kind: 'more' }
export type Answer =
  | ({ kind: 'rows'; bytes: Uint8Array; layout: FileLayout } & Pick<Rows, 'table' | 'broken'>)
  | { kind: 'end'; remarks: string[] }
  | { kind: 'unreadable'; reason: string }

class ReaderProcess {
  /** An idle process is kept for a moment, for the next file. */
  private static readonly idle = new Set<ReaderProcess>()
  private readonly child = fork(packagePath('dist/formats/parquet/reader-entry.js'), {
    execArgv: ['--max-semi-space-size=1'],
    serialization: 'advanced',
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  })
  private settle: (answer: Answer | Error) => void = () => {}
  private fault: Error | undefined
  private idleTimer: NodeJS.Timeout | undefined

  private constructor() {
    this.child.on('message', (answer: Answer) => this.settle(answer))
    this.child.on('error', error =>
      this.end(new Outage(`a process to read Parquet could not be started: ${messageOf(error)}`)),
    )
    this.child.on('exit', (status, signal) =>
      this.end(
        new UnreadableFile(
          `the process that read it ended with ${signal ?? `exit ${status}`}. It may be damaged, or need more memory than there is`,
        ),
      ),
    )
  }

  static take(): ReaderProcess {
    const [reader = new ReaderProcess()] = ReaderProcess.idle
    ReaderProcess.idle.delete(reader)
    clearTimeout(reader.idleTimer)
    reader.child.ref()
    reader.child.channel?.ref()
    return reader
  }

  get residentBytes(): number {
    return residentBytes(this.child.pid ?? 0)
  }

  /** Never rejects, so that the promise may be awaited later. */
  ask(request: Request): Promise<Answer | Error> {
    return new Promise(resolve => {
      if (this.fault) return resolve(this.fault)
      this.settle = resolve
      this.child.send?.(request, () => {})
    })
  }

  rest(): void {
    if (this.fault) return
    this.child.unref()
    this.child.channel?.unref()
    ReaderProcess.idle.add(this)
    this.idleTimer = setTimeout(() => this.end(), IDLE_MS).unref()
  }

  end(fault = new Error('the reader has ended')): void {
    this.fault ??= fault
    ReaderProcess.idle.delete(this)
    this.child.kill('SIGKILL')
    this.settle(this.fault)
  }
}

export async function* readInProcess(
  path: string,
  columns: FolderColumn[],
  memoryMb: number,
  remarks: string[],
): AsyncGenerator<Found> {
  const reader = ReaderProcess.take()
  const scratch = join(tmpdir(), `millrace-parquet-${randomUUID()}`)
  const check = (): void => {
    const [own, limit] = [reader.residentBytes, memoryMb * MIB]
    if (own < limit * LEAST_SHARE || own + residentBytes(process.pid) < limit * HIGH_WATER) return
    const advice =
      'Raise resources.memoryMb or the container’s limit, or write the file with fewer rows in each row group'
    reader.end(
      new UnreadableFile(
        `its rows or pages are too large to read within the memory limit of ${memoryMb} MB. ${advice}`,
      ),
    )
  }
  const watch = Number.isFinite(memoryMb) ? setInterval(check, MEMORY_TICK_MS).unref() : undefined
  let answer: Answer | Error | undefined
  try {
    for (let coming = reader.ask({ kind: 'open', path, columns, scratch }); ; ) {
      answer = await coming
      if (answer instanceof Error) throw answer
      if (answer.kind === 'unreadable') throw new UnreadableFile(answer.reason)
      if (answer.kind === 'end') return void remarks.push(...answer.remarks)
      coming = reader.ask({ kind: 'more' })
      const { table, broken, layout } = answer
      const bytes = takeBuffer(answer.bytes.length)
      bytes.set(answer.bytes)
      yield { rows: Object.assign(new Rows(), { table, broken }), bytes, layout }
    }
  } finally {
    clearInterval(watch)
    if (answer instanceof Error || answer?.kind !== 'end') reader.end()
    else reader.rest()
    await rm(scratch, { recursive: true, force: true, maxRetries: 3 })
  }
}
