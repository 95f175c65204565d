import stringWidth from 'string-width'
import { printable } from './printable.js'

const GAP = 2
const NARROWEST_COLUMN = 12

export const terminalWidth = (): number => Number(process.env.COLUMNS) || process.stdout.columns || 120

export function truncate(text: string, width: number): string {
  if (text.length <= width * 4 && stringWidth(text) <= width) return text
  const characters = [...text.slice(0, width * 4)].slice(0, width)
  while (characters.length > 0 && stringWidth(characters.join('')) >= width) characters.pop()
  return `${characters.join('')}…`
}

/**
 * Lays out rows under a header, within a width. Wide columns are cut short first. If that is not enough, columns are
 * left out from the right, and named below the table.
 */
export function renderTable(header: string[], rows: string[][], width = terminalWidth()): string {
  const cells = [header, ...rows].map(row => header.map((_, column) => truncate(printable(row[column] ?? ''), width)))
  const widths = header.map((_, column) => cells.reduce((most, row) => Math.max(most, stringWidth(row[column])), 0))
  const floors = widths.map((full, column) => Math.min(full, Math.max(NARROWEST_COLUMN, stringWidth(cells[0][column]))))
  const span = (list: number[]): number => list.reduce((sum, each) => sum + each + GAP, -GAP)
  while (floors.length > 1 && span(floors) > width) floors.pop()
  const shown = widths.slice(0, floors.length)
  while (span(shown) > width) {
    const slack = shown.map((each, column) => each - floors[column])
    shown[slack.indexOf(Math.max(...slack))]--
  }
  const line = (row: string[]): string =>
    shown
      .map((each, column) => truncate(row[column], each))
      .map((cell, column) => cell + ' '.repeat(Math.max(0, shown[column] - stringWidth(cell)) + GAP))
      .join('')
      .trimEnd()
  const lines = [line(cells[0]), line(shown.map(each => '─'.repeat(each))), ...cells.slice(1).map(line)]
  const hidden = cells[0].slice(shown.length)
  if (hidden.length > 0) lines.push(truncate(`(not shown: ${hidden.join(', ')})`, width))
  return lines.join('\n')
}
