import { BadData } from '../../common/errors.js'

const QUOTE_HINT = 'some rows have a stray quote. If quotes are plain text in this input, set csv.quote to none.'

/**
 * Splits one row into cells, by RFC 4180. A quote inside an unquoted cell is plain text, and spaces around a quoted one
 * are not part of it. It is written by hand because rows are parsed one at a time, in any thread and again on each
 * retry, and the stream parsers cost many times the row itself to set up.
 */
export function splitCells(row: string, separator: string, quote = '"'): string[] {
  // A separator of two characters is a delimiter and the space that the file puts after each.
  const [delimiter, padding] = [separator[0], separator[1]]
  if (!padding && !row.includes('"')) return row.split(delimiter)
  const cells: string[] = []
  const skipSpaces = (from: number): number => {
    let at = from
    while (row[at] === ' ' && delimiter !== ' ') at++
    return at
  }
  for (let at = 0; at <= row.length; at++) {
    const open = skipSpaces(at)
    if (row[open] !== quote) {
      const end = row.indexOf(delimiter, at)
      cells.push(row.slice(padding ? open : at, end < 0 ? undefined : end))
      at = end < 0 ? row.length : end
      continue
    }
    let close = row.indexOf('"', open + 1)
    while (close >= 0 && row[close + 1] === '"') close = row.indexOf('"', close + 2)
    if (close < 0) throw new BadData(`the quote that opens cell ${cells.length + 1} is never closed`, QUOTE_HINT)
    cells.push(row.slice(open + 1, close).replaceAll('""', '"'))
    at = skipSpaces(close + 1)
    if (at < row.length && row[at] !== delimiter)
      throw new BadData(`cell ${cells.length} goes on after its closing quote`, QUOTE_HINT)
  }
  return cells
}

const FORMULA = /^(?:[\t\r\n]|\s*[=+\-@＝＋－＠])/
/** A number, or a duration in seconds. */
const NUMBER = /^[+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+|s)?$/

export function joinCells(cells: string[], delimiter: string, escapeFormulas: boolean): string {
  const quoted = cells.map(cell => {
    const safe = escapeFormulas && FORMULA.test(cell) && !NUMBER.test(cell) ? `'${cell}` : cell
    // A spreadsheet in another locale splits on semicolons, which could start a formula in the middle of a cell.
    return /["\r\n;\t,]/.test(safe) || safe.includes(delimiter) ? `"${safe.replaceAll('"', '""')}"` : safe
  })
  const row = quoted.join(delimiter)
  // A reader would skip a blank line, so a blank row is quoted.
  return cells.length <= 1 && /^ *$/.test(row) ? `"${row}"` : row
}
