import type { FileBlock, RowShape } from '../../model/piece.js'
import { joinCells } from './cells.js'

/** `joinCells` writes this for a row that would otherwise be a blank line. */
const EMPTY_ROW = '""'

/** Rows are handled as Latin-1, in which every byte is one character, and so comes back as it was. */
const latin1 = (text: string): string => Buffer.from(text).toString('latin1')

/** Moves the cells of rows that `joinCells` wrote to other places in wider rows. A cell keeps its quotes. */
function spread(text: string, delimiter: string, places: number[], width: number): string {
  const cells = new Array<string>(width).fill('')
  let rows = ''
  for (let at = 0; at < text.length; ) {
    if (places.length === 0) at += EMPTY_ROW.length + 1
    for (let index = 0; index < places.length; index++) {
      let end = at
      while (text[end] === '"') end = text.indexOf('"', end + 1) + 1
      const mark = index === places.length - 1 ? '\n' : delimiter
      end = text.indexOf(mark, end)
      const cell = text.slice(at, end)
      cells[places[index]] = cell === EMPTY_ROW ? '' : cell
      at = end + mark.length
    }
    rows += `${cells.join(delimiter) || EMPTY_ROW}\n`
  }
  return rows
}

/** The columns of one directory's CSV: every field so far, in the order of the output. An instance never changes. */
export class LearnedColumns {
  private readonly places: Map<string, number>

  constructor(private readonly columns: string[] = []) {
    this.places = new Map(columns.map((name, place) => [name, place]))
  }

  /** Lays out each of a block's rows with the columns known at that row. Also returns the columns known after the last row. */
  layOut({ runs = [], ...block }: FileBlock): { blocks: FileBlock[]; learned: LearnedColumns } {
    const bytes = Buffer.from(block.bytes.buffer, block.bytes.byteOffset, block.bytes.length)
    const groups: { header: Buffer; parts: Buffer[] }[] = []
    let learned: LearnedColumns = this
    let start = 0
    for (const { shape, end } of runs) {
      const before = learned
      learned = before.with(shape.columns)
      if (learned !== before || groups.length === 0) groups.push({ header: learned.headerFor(shape), parts: [] })
      groups[groups.length - 1].parts.push(learned.fit(bytes.subarray(start, end), shape))
      start = end
    }
    const blocks = groups.map(({ header, parts }) => ({
      ...block,
      header,
      bytes: parts.length === 1 ? parts[0] : Buffer.concat(parts),
    }))
    return { blocks, learned }
  }

  private with(names: string[]): LearnedColumns {
    const added = names.filter(name => !this.places.has(name))
    return added.length === 0 ? this : new LearnedColumns([...this.columns, ...added])
  }

  private headerFor({ delimiter, escapeFormulas }: RowShape): Buffer {
    return Buffer.from(`${joinCells(this.columns, delimiter, escapeFormulas)}\n`)
  }

  private fit(rows: Buffer, { columns, delimiter }: RowShape): Buffer {
    const places = columns.map(name => this.places.get(name) as number)
    if (places.length === this.columns.length && places.every((place, index) => place === index)) return rows
    return Buffer.from(spread(rows.toString('latin1'), latin1(delimiter), places, this.columns.length), 'latin1')
  }
}
