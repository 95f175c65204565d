import { appendFileSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { gzipSync } from 'node:zlib'
import fc from 'fast-check'
import iconv from 'iconv-lite'
import { describe, expect, test } from 'vitest'
import { ByteWriter } from '../../src/common/bytes/byte-writer.js'
import { MAX_RECORD_BYTES } from '../../src/common/limits.js'
import { WriteTap } from '../../src/formats/avro/taps.js'
import { joinCells } from '../../src/formats/csv/cells.js'
import { JsonValueSplitter } from '../../src/formats/json/documents.js'
import { createDecoder } from '../../src/formats/kinds.js'
import { FileReader, readWholeFile } from '../../src/formats/reading/file-reader.js'
import { RowStream } from '../../src/formats/reading/row-stream.js'
import { Rows } from '../../src/formats/reading/splitter.js'
import { Transcoder } from '../../src/formats/reading/transcoder.js'
import { eachRecord } from '../../src/formats/reading/unpack.js'
import { payloadOf } from '../../src/model/raw-record.js'
import { Folder } from '../support/millrace.js'

const readingOf = (format, { csv, ...more } = {}) => ({ format, csv: { types: {}, decimalMark: '.', ...csv }, ...more })

/** Each row's value, or `line: reason`. */
async function read(contents, format, settings) {
  const reading = readingOf(format, settings)
  const decoder = await createDecoder(reading)
  const rows = []
  for await (const chunk of readWholeFile(new Folder({ file: contents }).path('file'), reading)) {
    for (const { bytes, valueStart, valueEnd, source, place, broken } of eachRecord(chunk)) {
      try {
        rows.push(broken ? `${place}: ${broken}` : decoder.decode(bytes, valueStart, valueEnd, source))
      } catch (error) {
        rows.push(`${place}: ${error.message}`)
      }
    }
  }
  return rows
}

const CLEAN = 'id,name,note\n1,Zoë,"a, ""b"""\n2,René,plain\n'
const ROWS = [
  { id: '1', name: 'Zoë', note: 'a, "b"' },
  { id: '2', name: 'René', note: 'plain' },
]
const withDelimiter = mark => CLEAN.replace(/,(?! )/g, mark)

describe('CSV gives the same rows', () => {
  test.each([
    ['with a byte-order mark', `\ufeff${CLEAN}`],
    ['in UTF-16', Buffer.from(`\ufeff${CLEAN}`, 'utf16le')],
    ['in UTF-16 with no mark', iconv.encode(CLEAN, 'utf-16be')],
    ['in a named code page', iconv.encode(CLEAN, 'cp1252'), { encoding: 'windows-1252' }],
    ['in UTF-8 where a code page is named', CLEAN, { encoding: 'windows-1252' }],
    ['gzipped', gzipSync(CLEAN)],
    ['with semicolons', withDelimiter(';')],
    ['with a space after each comma', withDelimiter(', ')],
    ['with tabs', withDelimiter('\t')],
    ['with a sep line', `sep=|\r\n${withDelimiter('|')}`],
    ['with CRLF', CLEAN.replaceAll('\n', '\r\n')],
    ['with CR', CLEAN.replaceAll('\n', '\r')],
    ['with no last line end', CLEAN.trimEnd()],
    ['with blank lines', `\n${CLEAN.replaceAll('\n', '\n\n')} \n`],
    ['with empty rows at the end', `${CLEAN},,\n"","",""\n`],
    ['with empty rows that are to be skipped', CLEAN.replace('2,', ',,\n2,'), { csv: { emptyRows: 'skip' } }],
    ['with a title', `Visitors,,\n\n${CLEAN}`],
    ['with a title that the settings pass over', `Made,2024\n${CLEAN}`, { csv: { headerLine: 2 } }],
    ['with a comment that has as many commas', `# made by a tool, v2, today\n${CLEAN}`],
    ['with a comma in a title above semicolons', `Visitors, May\n${withDelimiter(';')}`],
    ['with spaces around names', CLEAN.replace('id,name,note', ' id , name, "note"')],
    ['with a delimiter after each row', CLEAN.replaceAll('\n', ',\n')],
    ['with no header but named columns', CLEAN.slice(13), { csv: { columns: ['id', 'name', 'note'] } }],
  ])('%s', async (_, contents, settings) => expect(await read(contents, 'csv', settings)).toEqual(ROWS))
})

test.each([
  ['a;b,c\n1;2,3\n', 'csv.delimiter'],
  ['1,2\n3,4\n', 'csv.columns'],
  [`Made,2024\n${CLEAN}`, 'csv.headerLine'],
  ['tags\nred;blue\ngreen;red\nblack\nx;y\n', 'single column'],
  ['a,a\n1,2\n', 'same name'],
  [iconv.encode('é,b\n1,2\n', 'cp1252'), 'encoding'],
  ['PK\x03\x04 and so on', 'spreadsheet'],
  [gzipSync(CLEAN).subarray(0, 30), 'cut off'],
])('an ambiguous or unreadable file is refused with its cause: %#', async (contents, cause) => {
  await expect(read(contents, 'csv')).rejects.toThrow(cause)
})

test.each([
  ['Umsatz, Mai\nname;sum\na;1,5\nb;2,5\n', {}, { name: 'a', sum: '1,5' }],
  ['id,tags\n1,a;b\n2,c;d\n3,e,f;g\n', {}, { id: '1', tags: 'a;b' }],
  ['tags\nred;blue\nblack\nx;y\n', { headerLine: 1 }, { tags: 'red;blue' }],
  [',Report\nname,city\nanna,Bonn\n', {}, { name: 'anna', city: 'Bonn' }],
  ['a, b\n1, x\n2,"y"\n', {}, { a: '1', b: 'x' }],
  ['Report\nname,city\nanna,Bonn\nThe end\n', {}, { name: 'anna', city: 'Bonn' }],
  ['id;price\n1;2,5;\n2;3,5\n3;4,5\n', {}, { id: '1', price: '2,5' }],
  ['#id,score\nann,NA\nbob,2\n', {}, { '#id': 'ann', score: 'NA' }],
  [';city\n0;Bonn\n1;Ulm\n', {}, { column_1: '0', city: 'Bonn' }],
  ['#,name\n1,anna\n', {}, { '#': '1', name: 'anna' }],
  ['# x,y\n1,2\n3,4\n', {}, { '# x': '1', y: '2' }],
  ['a\tb\n1\t"x\n2\ty"\n', { quote: 'none' }, { a: '1', b: '"x' }],
])('the header and the first row of %j are found', async (contents, csv, first) => {
  expect((await read(contents, 'csv', { csv }))[0]).toEqual(first)
})

/** The rows and remarks of a file whose bytes arrive in these parts. */
async function stream(parts, format, settings) {
  const rowStream = new RowStream('file', readingOf(format, settings))
  const texts = []
  for (const [index, part] of [...parts, ''].entries()) {
    for await (const { rows, bytes } of rowStream.push(Buffer.from(part), index < parts.length ? 'later' : 'never'))
      for (let at = 0; at < rows.table.length; at += 3)
        texts.push(bytes.toString('utf8', rows.table[at], rows.table[at + 1]))
  }
  return { texts, remarks: rowStream.remarks }
}

test.each([
  ['a\tb\n1\t"x\n2\ty"\n', {}, 'lines 2 to 3'],
  ['# exported, today\nname,city\nanna,Bonn\n', {}, 'may be a comment'],
  ['a,b\n1,2\n', { types: { c: 'integer' } }, 'csv.types names "c"'],
])('what may be a mistake in %j gives a warning', async (contents, csv, remark) => {
  expect((await stream([contents], 'csv', { csv })).remarks).toEqual([expect.stringContaining(remark)])
})

describe('with a code page named', () => {
  test('a stray byte in a UTF-8 file breaks only its own row', async () => {
    const contents = Buffer.concat([Buffer.from('Zoë\n'), Buffer.of(0xa0, 0x0a), Buffer.from('René\n')])
    expect(await read(contents, 'text', { encoding: 'windows-1252' })).toEqual([
      'Zoë',
      expect.stringMatching(/^2: /),
      'René',
    ])
  })

  test.each([
    ['gbk', ['女', '女', '女', '男']],
    ['windows-1251', ['Ні', 'Ні', 'Ні', 'Так']],
  ])('a common word in %s that is also valid UTF-8 garbles nothing', async (encoding, words) => {
    expect(await read(iconv.encode(`${words.join('\n')}\n`, encoding), 'text', { encoding })).toEqual(words)
  })

  test.each([
    ['utf8', 'windows-1252', 'plain text, then Zoë'],
    ['shift_jis', 'shift_jis', 'plain text, then 表示する'],
  ])('%s is read rightly wherever it is cut', async (actual, encoding, text) => {
    const bytes = iconv.encode(`${text}\n${text}`, actual)
    for (let at = 0; at < bytes.length; at++)
      expect((await stream([bytes.subarray(0, at), bytes.subarray(at)], 'text', { encoding })).texts).toEqual([
        text,
        text,
      ])
  })
})

describe('a file that has grown resumes with nothing lost', () => {
  const GREW = expect.stringContaining('the row grew')
  test.each([
    [
      'when empty rows are now skipped',
      'csv',
      'id,n\n1,a\n,\n,\n2,b\n',
      '3,c\n',
      ['3,c'],
      { csv: { emptyRows: 'skip' } },
    ],
    ['when an open quote is closed', 'csv', 'id,n\n1,"first\nsecond\nthird\n', 'end"\n2,b\n', [GREW, '2,b']],
    ['when the last row’s open quote is closed', 'csv', 'id,n\n1,"first\n', 'end"\n2,b\n', [GREW, '2,b']],
    ['when an unfinished line turns out to be quoted', 'csv', 'id,n\n1,"x\ny', 'z"\n2,b\n', [GREW, '2,b']],
    ['when an array is followed by lines', 'json', '[{"n":1},{"n":2},{"n":3}]\n', '{"n":4}\n', ['{"n":4}']],
    ['when documents share a line', 'json', '{\n"n":1}{"n":2}', '{\n"n":3}', ['{\n"n":3}']],
    [
      'when its encoding is now known',
      'text',
      Buffer.from('\xe9\xe9\xe9\n', 'latin1'),
      'a\n',
      ['a'],
      { encoding: 'latin1' },
    ],
  ])('%s', async (_, format, before, appended, expected, settings) => {
    const path = new Folder({ file: before }).path('file')
    let done
    for await (const { mark } of readWholeFile(path, readingOf(format))) done = mark
    appendFileSync(path, appended)
    const rows = []
    for await (const chunk of readWholeFile(path, readingOf(format, settings), 'file', done))
      for (const raw of eachRecord(chunk)) rows.push(raw.broken ?? String(payloadOf(raw)))
    expect(rows).toEqual(expected)
  })

  test.each([
    ['json', '[{"n":1},{\n"n":2},{"n":3},\n{"n":4}]'],
    ['csv', 'a,b\n1,"x\ny"\n\n2,z\n3,z\n4,"\n"\n'],
  ])('from any row of %s', async (format, contents) => {
    const path = new Folder({ file: contents }).path('file')
    const rowsAfter = async done => {
      const rows = []
      for await (const chunk of readWholeFile(path, readingOf(format), 'file', done))
        for (const raw of eachRecord(chunk)) {
          const progress = raw.offset + 1 < chunk.to ? chunk.stretch.upTo(raw.offset + 1) : {}
          rows.push({ text: raw.broken ?? String(payloadOf(raw)), mark: { ...chunk.mark, ...progress } })
        }
      return rows
    }
    const all = await rowsAfter()
    expect(all).toHaveLength(4)
    for (const [index, { mark }] of all.entries()) expect(await rowsAfter(mark)).toEqual(all.slice(index + 1))
  })
})

test('a file that changes while it is read keeps its unfinished row back', async () => {
  const path = new Folder({ file: 'first row\n' }).path('file')
  const handle = await open(path)
  const reader = new FileReader('file', readingOf('text'))
  const rows = []
  for await (const chunk of reader.read(handle, async () => rows.length === 0)) {
    for (const raw of eachRecord(chunk)) rows.push(String(payloadOf(raw)))
    if (rows.length === 1) appendFileSync(path, 'half a')
  }
  await handle.close()
  expect([rows, reader.finished]).toEqual([['first row'], false])
})

test('a broken CSV row has its line, and the rows after it go on', async () => {
  const contents = Buffer.from('a,b\n1,"two\r\nlines"\n2,"open\n3,x\n4\n5,"y"\n6,\xe9\na,b\n,\n7,z\n', 'latin1')
  expect(await read(contents, 'csv')).toEqual([
    { a: '1', b: 'two\r\nlines' },
    '4: the quote that opens cell 2 is never closed',
    { a: '3', b: 'x' },
    '6: the row has 1 cells, but there are 2 columns',
    { a: '5', b: 'y' },
    expect.stringMatching(/^8: .*source.encoding/),
    '9: the row repeats the header',
    { a: '', b: '' },
    { a: '7', b: 'z' },
  ])
})

test('typed cells are exact, and nothing is guessed', async () => {
  const csv = { types: { n: 'integer', x: 'number', day: 'date' }, decimalMark: ',' }
  expect(await read('n;x;day\n9007199254740993;1,5;2024-02-29\n;1.234;\n1;;01/02/2024\n', 'csv', { csv })).toEqual([
    { n: 9007199254740993n, x: 1.5, day: '2024-02-29' },
    expect.stringMatching(/^3: column "x" .*decimalMark.*"1.234"/),
    expect.stringMatching(/^4: column "day"/),
  ])
})

describe('JSON gives the same records', () => {
  const values = [{ a: 'x]},"' }, { a: [1, { b: 2 }] }]
  test.each([
    ['as lines', `\ufeff${values.map(value => JSON.stringify(value)).join('\r\n\r\n')}`],
    ['as an array', JSON.stringify(values)],
    ['as a pretty array', JSON.stringify(values, null, 2)],
    ['as an array with one item a line', `[\n${values.map(value => JSON.stringify(value)).join(',\n')}\n]\n`],
    ['as pretty documents', values.map(value => JSON.stringify(value, null, 2)).join('\n')],
  ])('%s', async (_, contents) => expect(await read(contents, 'json')).toEqual(values))
})

test('a broken first line does not make JSON Lines one document', async () => {
  expect(await read('{"a":\n{"a":1}\n{"a":2}\n', 'json')).toEqual(['1: not JSON: it ends too soon', { a: 1 }, { a: 2 }])
})

test('a row over the limit is given up, and the next is read', async () => {
  expect(await read(`a\n${'x'.repeat(34 * 1024 * 1024)}\nb\n`, 'text')).toEqual([
    'a',
    '2: the record is over the limit of 32 MiB',
    'b',
  ])
})

test('any table is read back as written, however its bytes arrive', async () => {
  const cell = fc.string({ unit: fc.constantFrom('a', 'é', '"', ',', '\n', '\r', ' ') })
  const table = fc.array(fc.tuple(cell, cell), { minLength: 25, maxLength: 40 })
  await fc.assert(
    fc.asyncProperty(
      table,
      fc.integer({ min: 1, max: 60 }),
      fc.constantFrom('\n', '\r\n', '\r'),
      async (rows, step, lineEnd) => {
        const reading = readingOf('csv', { csv: { delimiter: ',', headerLine: 1 } })
        const [stream, decoder] = [new RowStream('file', reading), await createDecoder(reading)]
        const bytes = Buffer.from(
          [['id', 'a', 'b'], ...rows.map(row => ['x', ...row])].map(row => joinCells(row, ',', false)).join(lineEnd),
        )
        const found = []
        for (let at = 0; at < bytes.length + step; at += step) {
          for await (const {
            rows: { table: places },
            bytes: part,
            layout,
          } of stream.push(bytes.subarray(at, at + step), at < bytes.length ? 'now' : 'never')) {
            for (let row = 0; row < places.length; row += 3)
              found.push(decoder.decode(part, places[row], places[row + 1], layout))
          }
        }
        expect(found).toEqual(rows.map(([a, b]) => ({ id: 'x', a, b })))
      },
    ),
    { numRuns: 100 },
  )
})

test.each(['[1, 25', '[1, -2.5', '[1, "b"', '[1, {"a":', '[1,'])('the array %s is reported as cut off', async text => {
  const rows = []
  const reading = async () => {
    for await (const chunk of readWholeFile(new Folder({ file: text }).path('file'), readingOf('json')))
      for (const raw of eachRecord(chunk)) rows.push(String(payloadOf(raw)))
  }
  await expect(reading()).rejects.toThrow('never closed')
  expect(rows.filter(row => Number(row))).toEqual(['1'])
})

test('a JSON cell counts its row among its levels', async () => {
  const nested = levels => '['.repeat(levels) + ']'.repeat(levels)
  const rows = await read(`a,b\n1,${nested(999)}\n2,${nested(1000)}\n`, 'csv', { csv: { types: { b: 'json' } } })
  expect([rows[0].a, rows[1]]).toEqual(['1', expect.stringMatching(/^3: column "b".*limit of 1000 levels/)])
})

describe('in an Avro container', () => {
  const SYNC = Buffer.alloc(16, 7)
  const LINKED = '{"type":"record","name":"L","fields":[{"name":"next","type":["null","L"]}]}'
  function bytesOf(...parts) {
    const out = new ByteWriter()
    for (const part of parts) {
      if (typeof part === 'number') out.varint(part)
      else if (typeof part === 'string') new WriteTap(out).writeString(part)
      else out.copy(part)
    }
    return out.view()
  }
  const header = schema => bytesOf(Buffer.from('Obj\x01'), 1, 'avro.schema', schema, 0, SYNC)
  const block = (count, data) => bytesOf(count, data.length, data, SYNC)

  test('a record that nests too deep fails alone', async () => {
    const data = bytesOf(0, Buffer.alloc(50_000, 2), 0, 1, 0)
    expect(await read(bytesOf(header(LINKED), block(3, data)), 'avro')).toEqual([
      { next: null },
      '2: the value nests deeper than the limit of 1000 levels',
      { next: { next: null } },
    ])
  })

  test('bytes that a block does not count are reported', async () => {
    const file = bytesOf(header('"int"'), block(2, bytesOf(5, 6, 7)), block(1, bytesOf(8)))
    expect(await read(file, 'avro')).toEqual([5, 6, expect.stringContaining('bytes after the last record'), 8])
  })

  test('a schema that is not valid is named as the cause', async () => {
    await expect(read(header('"Nothing"'), 'avro')).rejects.toThrow('its schema is not valid Avro')
  })

  test('a block over the limit fails only its own records, unless the file ends inside it', async () => {
    const start = [header('"int"'), bytesOf(2, 130 * 2 ** 20), ...new Array(130).fill(Buffer.alloc(2 ** 20))]
    async function reasons(parts) {
      const stream = new RowStream('file', readingOf('avro'))
      const found = []
      for (const part of [...parts, Buffer.of()])
        for await (const { rows } of stream.push(part, part.length > 0 ? 'now' : 'never'))
          for (let row = 0; row < rows.count; row++) found.push(rows.broken.get(row))
      return found
    }
    const tooLarge = 'its block is over the limit of 128 MiB'
    expect(await reasons([...start, SYNC, block(1, bytesOf(8))])).toEqual([tooLarge, tooLarge, undefined])
    await expect(reasons(start.slice(0, 9))).rejects.toThrow('cut off')
  })
})

test.each(['utf-16be', 'utf-16le'])(
  '%s keeps a character that a block ends in, and marks half of one as invalid',
  name => {
    const bytes = iconv.encode('\ufeffa😀b\ud800c', name)
    for (let cut = 4; cut < bytes.length; cut++) {
      const transcoder = new Transcoder(undefined)
      const blocks = [transcoder.push(bytes.subarray(0, cut), false), transcoder.push(bytes.subarray(cut), true)]
      expect(Buffer.concat(blocks)).toEqual(Buffer.concat([Buffer.from('a😀b'), Buffer.of(0xff), Buffer.from('c')]))
    }
  },
)

test('the items after an oversized one are found, though a block ends in its backslash', () => {
  const [splitter, rows] = [new JsonValueSplitter(true), new Rows()]
  splitter.split(Buffer.from(`[{"a":"${'x'.repeat(MAX_RECORD_BYTES)}\\`), false, rows)
  splitter.split(Buffer.from('"y"},{"id":1},{"id":2}]'), true, rows)
  expect(rows.count).toBe(3)
})

test('a CSV row of one blank cell can be read back', async () => {
  const text = ['a', 'x', ' ', '', 'y'].map(cell => joinCells([cell], ',', false)).join('\n')
  expect(await read(text, 'csv')).toEqual(['x', ' ', '', 'y'].map(a => ({ a })))
})
