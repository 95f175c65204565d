import fc from 'fast-check'
import { expect, test } from 'vitest'
import { ByteWriter } from '../../src/common/bytes/byte-writer.js'
import { OutputBuffer } from '../../src/core/output/output-buffer.js'
import { joinCells } from '../../src/formats/csv/cells.js'
import { csvEncoder } from '../../src/formats/csv/codec.js'
import { LearnedColumns } from '../../src/formats/csv/learned-columns.js'

const TARGET = { directory: 'out', extension: 'csv' }
const encoderFor = delimiter => csvEncoder('csv', { directory: 'out', csv: { delimiter, escapeFormulas: true } })

/** Each row under the fields of all rows so far, with a new file for each new header. */
function oneByOne(rows, delimiter) {
  const line = cells => `${joinCells(cells, delimiter, true)}\n`
  const columns = new Set()
  const files = []
  for (const row of rows) {
    const header = line([...columns])
    for (const name of Object.keys(row)) columns.add(name)
    if (files.length === 0 || line([...columns]) !== header) files.push(line([...columns]))
    files[files.length - 1] += line([...columns].map(name => row[name] ?? ''))
  }
  return files
}

test('CSV files do not depend on how rows are shared among workers, or on attempts that fail', () => {
  const cell = fc.constantFrom('', 'x', '"', '""', 'a,b', 'two\nlines', 'é§', '=1', null, 'ç')
  const row = fc.dictionary(fc.constantFrom('a', 'b', '=c', 'é', ''), cell, { maxKeys: 3 })
  const piece = fc.record({ worker: fc.nat(2), rows: fc.array(row, { maxLength: 5 }) })
  fc.assert(
    fc.property(fc.array(piece), fc.constantFrom(',', '\t', '§'), (pieces, delimiter) => {
      const encoders = [0, 1, 2].map(() => encoderFor(delimiter))
      const files = []
      let columns = new LearnedColumns()
      for (const { worker, rows } of pieces) {
        const buffer = new OutputBuffer()
        const add = value => buffer.add(TARGET, 0, encoders[worker].encode(value, undefined, buffer.arena))
        add({ undone: 1 })
        buffer.rollBack(0)
        for (const value of rows) add(value)
        for (const block of buffer.finish().blocks) {
          const { blocks, learned } = columns.layOut(structuredClone(block))
          columns = learned
          for (const { header, bytes } of blocks) {
            if (!files.at(-1)?.[0].equals(header)) files.push([header])
            files.at(-1).push(bytes)
          }
        }
      }
      const all = pieces.flatMap(each => each.rows)
      expect(files.map(parts => String(Buffer.concat(parts)))).toEqual(oneByOne(all, delimiter))
    }),
    { numRuns: 500 },
  )
})

test('a number that CSV cannot hold is refused with its field', () => {
  const encode = value => () => encoderFor(',').encode(value, undefined, new ByteWriter())
  expect(encode({ rate: Number.POSITIVE_INFINITY })).toThrow(/^\/rate is Infinity.*CSV/)
  expect(encode({ rates: [Number.NaN] })).toThrow('/rates/0 is NaN')
})
