import type { FileLayout } from '../../model/origin.js'

/** A file that cannot be read without guessing. The message names the cause, and the setting that settles it. */
export class UnreadableFile extends Error {}

/** The rows found in one buffer. */
export class Rows {
  /** The start, end and line of each row. */
  readonly table: number[] = []
  readonly broken = new Map<number, string>()
  /** For a splitter whose rows lie in other bytes than it was given. */
  bytes: Buffer | undefined
  /** The last row had no line end, so more of it may yet be appended. */
  unterminated = false

  get count(): number {
    return this.table.length / 3
  }

  add(start: number, end: number, line: number, broken?: string): void {
    if (broken !== undefined) this.broken.set(this.count, broken)
    this.table.push(start, end, line)
  }
}

/** Finds where a file's records start and end. Parsing them is left to the workers. */
export interface Splitter {
  readonly layout: FileLayout
  /** Choices that the splitter made, which a user might not expect. */
  readonly remarks?: string[]
  /**
   * Adds the whole rows at the front of some bytes, and returns how many bytes it is done with. The rest come again,
   * with more after them. With `final`, no more are coming. It may stop early, so it is called until it takes nothing.
   */
  split(bytes: Buffer, final: boolean, rows: Rows): number
}

/** Some of a file's rows. */
export interface Found {
  rows: Rows
  /** From the buffer pool. */
  bytes: Buffer
  layout: FileLayout
}
