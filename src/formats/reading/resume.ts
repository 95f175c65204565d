/**
 * Where a file's reading stopped. It is kept by line, since the same bytes may split into more or fewer rows once the
 * file has grown or its settings have changed.
 */

import { countLines } from './lines.js'
import type { Found } from './splitter.js'

/** A row's first line, which of the rows that start there it is (from 1), and the last line that it may have reached. */
type Place = [line: number, nth: number, lastLine: number]

export interface ResumePoint {
  records: number
  /** The last row's place. A version 1 checkpoint has none, and is resumed by its count of rows. */
  place?: Place
  /** The length of the last row, if no line end followed it. */
  openRow?: number
}

const GREW =
  'the row grew after its first part had been read as a whole row. End each row with a line break, or raise source.settleMs.'

/** The places of some consecutive rows of a file. A stretch is kept after the rows' bytes have been freed. */
export class Stretch {
  readonly end: ResumePoint
  private readonly table: number[]

  /** `before` is where the rows before these ended. */
  constructor(
    found: Found,
    private readonly before: ResumePoint,
  ) {
    const { table, count, unterminated } = found.rows
    this.table = table
    this.end = {
      records: before.records + count,
      place: [this.lineOf(count - 1), this.nthOf(count - 1), this.lastLineOf(count - 1, found)],
      openRow: unterminated ? this.lengthOf(count - 1) : undefined,
    }
  }

  /** The resume point after the file's first `records` rows. The last of those rows must be in this stretch. */
  upTo(records: number): ResumePoint {
    const index = records - this.before.records - 1
    return { records, place: [this.lineOf(index), this.nthOf(index), this.lineOf(index + 1)] }
  }

  /** How many of these rows a resume point covers. A row that has grown since is marked as broken, and not counted. */
  covered({ records, place, openRow }: ResumePoint, found: Found): number {
    const { count, broken } = found.rows
    const wanted = place ? this.countUpTo(place) : records - this.before.records
    const covered = Math.max(0, Math.min(count, wanted))
    if (covered === 0) return 0
    const index = covered - 1
    const isLast = place ? this.lineOf(index) === place[0] && this.nthOf(index) === place[1] : covered === wanted
    // The row has grown if it runs past what was read, or has taken in a later row that was unfinished.
    const reach = openRow !== undefined && place && this.lineOf(index) < place[0] ? place[0] - 1 : place?.[2]
    const grew =
      (reach !== undefined && this.lastLineOf(index, found) > reach) ||
      (isLast && openRow !== undefined && openRow !== this.lengthOf(index))
    if (grew) broken.set(index, GREW)
    return grew ? index : covered
  }

  private countUpTo([line, nth]: Place): number {
    let count = 0
    while (this.lineOf(count) < line) count++
    if (this.lineOf(count) === line)
      for (let at = this.nthOf(count); at <= nth && this.lineOf(count) === line; at++) count++
    return count
  }

  private lineOf(index: number): number {
    return this.table[3 * index + 2]
  }

  private lengthOf(index: number): number {
    return this.table[3 * index + 1] - this.table[3 * index]
  }

  private nthOf(index: number): number {
    const line = this.lineOf(index)
    let first = index
    while (first > 0 && this.lineOf(first - 1) === line) first--
    return index - first + 1 + (first === 0 && this.before.place?.[0] === line ? this.before.place[1] : 0)
  }

  private lastLineOf(index: number, { bytes, layout }: Found): number {
    const isText = layout.schema === undefined
    return this.lineOf(index) + (isText ? countLines(bytes, this.table[3 * index], this.table[3 * index + 1]) : 0)
  }
}
