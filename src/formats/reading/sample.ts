import { countLines } from './lines.js'

/** A layout is told from this much of a file, or from this many lines of one that is still growing. */
const SAMPLE_BYTES = 256 * 1024
const SAMPLE_LINES = 20
const LONGEST_SAMPLE_BYTES = 4 * 1024 * 1024

/** The start of a text file, and whether it is `enough` to tell the layout from. */
export function sampleOf(bytes: Buffer, final: boolean): { sample: Buffer; lines: number; enough: boolean } {
  const lines = countLines(bytes, 0, Math.min(bytes.length, SAMPLE_BYTES))
  const enough = final || lines >= SAMPLE_LINES || bytes.length >= LONGEST_SAMPLE_BYTES
  return { sample: bytes.subarray(0, lines < SAMPLE_LINES ? undefined : SAMPLE_BYTES), lines, enough }
}
