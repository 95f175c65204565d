import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { crc32 } from 'node:zlib'
import { parquetMetadata, parquetReadObjects } from 'hyparquet'
import { ByteWriter, parquetWriteBuffer } from 'hyparquet-writer'
import { writeMetadata } from 'hyparquet-writer/src/metadata.js'
import { describe, expect, test } from 'vitest'
import { openDuck, sqlText } from '../../src/common/host/duckdb.js'
import { fileJob, filePipeline, jsonLines, MAIN, numbered, Process, range, SLOW } from '../support/millrace.js'
import { avroRecord } from '../support/registry.js'

const LAKE = { format: 'parquet', pattern: '**' }
const parquetOf = (columns, options = {}) =>
  Buffer.from(
    parquetWriteBuffer({ columnData: Object.entries(columns).map(([name, data]) => ({ name, data })), ...options }),
  )

/** The files below a directory, hidden ones too. */
const filesIn = (job, directory = 'out') =>
  (existsSync(job.path(directory)) ? readdirSync(job.path(directory), { recursive: true }) : [])
    .filter(name => /\.[a-z]+$/.test(name) && !name.includes('checkpoint'))
    .sort()

/** The text of each folder's files. */
function textsIn(job) {
  const texts = {}
  for (const name of filesIn(job))
    texts[dirname(name)] = (texts[dirname(name)] ?? '') + readFileSync(job.path(`out/${name}`), 'utf8')
  return texts
}

describe('reading a data lake', () => {
  test('columns come from the folders, with one type for all files, and markers are skipped', async () => {
    const job = fileJob(
      {
        'in/year=2024/zip=007/city=a%2Fb%3D it%27s/0.parquet': parquetOf({ n: [1] }),
        'in/year=__HIVE_DEFAULT_PARTITION__/zip=123/n=9/0.parquet': parquetOf({ n: [2] }),
        ...Object.fromEntries(
          ['_SUCCESS', '_common_metadata', '_committed_1', '_temporary/0/a.parquet', 'year=2024_$folder$'].map(name => [
            `in/${name}`,
            'x',
          ]),
        ),
      },
      { source: LAKE },
    )
    await job.execute()
    expect(job.lines()).toEqual([
      { n: 1, year: 2024, zip: '007', city: "a/b= it's" },
      { n: 2, year: null, zip: '123' },
    ])
  })

  test('folders come in numeric order, and preview and types know their columns', async () => {
    const job = fileJob(
      Object.fromEntries([1, 10, 2].map(month => [`in/month=${month}/0.parquet`, parquetOf({ n: [1] })])),
      { source: LAKE },
    )
    await job.execute()
    expect(job.lines().map(row => row.month)).toEqual([1, 2, 10])
    expect((await job.run('types', 'pipeline.yaml')).stdout).toContain('month')
    const { stdout } = await job.run('preview', 'pipeline.yaml', '--json', '--input', 'in/month=2/0.parquet')
    expect(JSON.parse(stdout).input).toEqual([{ n: 1, month: 2 }])
  })

  test('a schema gives a folder’s column its type, and a value that does not fit is named', async () => {
    const schema = avroRecord('Shop', { id: ['null', 'string'], open: ['null', 'boolean'] })
    const files = {
      'in/id=1/open=true/0.parquet': parquetOf({ n: [1] }),
      'in/id=2/open=maybe/0.parquet': parquetOf({ n: [1] }),
    }
    const job = fileJob(files, { source: { ...LAKE, schema } })
    await expect(job.execute()).rejects.toThrow('the value of "open" in its folder’s name')
    expect(job.lines()).toEqual([{ id: '1', open: true }])
  })

  test.each([
    ['int', '1.5', undefined],
    [
      { type: 'long', logicalType: 'timestamp-nanos' },
      '2024-01-15T00%3A00%3A00.000000001Z',
      '2024-01-15T00:00:00.000000001Z',
    ],
    [{ type: 'bytes', logicalType: 'decimal', precision: 5, scale: 2 }, '1.005', undefined],
    [{ type: 'bytes', logicalType: 'decimal', precision: 5, scale: 2 }, '1.500', 1.5],
    [{ type: 'int', logicalType: 'date' }, '2024-01-15 10%3A00', undefined],
    [{ type: 'long', logicalType: 'timestamp-millis' }, '2024-01-15T23%3A30%3A00-05%3A00', '2024-01-16T04:30:00.000Z'],
    [{ type: 'long', logicalType: 'local-timestamp-micros' }, '2024-01-15 23%3A30%3A00', '2024-01-15T23:30:00.000000'],
    [{ type: 'long', logicalType: 'local-timestamp-micros' }, '2024-01-15T23%3A30%3A00-05%3A00', undefined],
  ])('as %j, the folder’s value %s is %s, and is never rounded', async (type, text, value) => {
    const job = fileJob(
      { [`in/k=${text}/0.parquet`]: parquetOf({ n: [1] }) },
      { source: { ...LAKE, schema: avroRecord('Row', { k: ['null', type] }) } },
    )
    const fault = await job.execute().then(
      () => undefined,
      error => error.message,
    )
    expect([job.lines(), fault]).toEqual(
      value ? [[{ k: value }], undefined] : [[], expect.stringContaining('is not of the type')],
    )
  })

  /** One column in one page, whose header is given a checksum. That is field 4, between the stored size and field 8. */
  function withChecksum(numbers) {
    const plain = parquetOf({ n: numbers }, { codec: 'UNCOMPRESSED', statistics: false })
    const metadata = parquetMetadata(new Uint8Array(plain).buffer)
    const [{ meta_data: chunk }] = metadata.row_groups[0].columns
    const end = 4 + Number(chunk.total_compressed_size)
    const field = new ByteWriter()
    field.appendUint8(0x15)
    field.appendZigZag(crc32(plain.subarray(end - plain[9] / 2, end)) | 0)
    chunk.total_compressed_size += BigInt(field.offset)
    const footer = new ByteWriter()
    writeMetadata(footer, metadata)
    const parts = [
      plain.subarray(0, 10),
      field.getBuffer(),
      [plain[10] - 0x10],
      plain.subarray(11, end),
      footer.getBuffer(),
      'PAR1',
    ]
    return Buffer.concat(parts.map(part => Buffer.from(part)))
  }

  test('a page that does not match its checksum gives none of its file’s rows', async () => {
    const [sound, damaged] = [withChecksum([111, 222]), withChecksum([111, 222])]
    damaged[damaged.indexOf(Buffer.of(222, 0, 0, 0))]++
    const job = fileJob({ 'in/a.parquet': damaged, 'in/b.parquet': sound }, { source: LAKE })
    await expect(job.execute()).rejects.toThrow('a.parquet: it is damaged: a page of the column "n"')
    expect(job.lines()).toEqual([{ n: 111 }, { n: 222 }])
  })

  test.skipIf(process.platform !== 'linux')(
    'a small file that would take gigabytes is refused, and the others are read',
    async () => {
      const job = fileJob({ 'in/b.parquet': parquetOf({ n: [1] }) }, { source: LAKE, resources: { memoryMb: 400 } })
      const { connection, close } = await openDuck({})
      await connection.run(
        `COPY (SELECT repeat('x', 1000000) AS s FROM range(2000)) TO ${sqlText(job.path('in/a.parquet'))} (STRING_DICTIONARY_PAGE_SIZE_LIMIT 2000000)`,
      )
      close()
      expect((await job.expectExit(2)).stderr).toContain(
        'a.parquet: its rows or pages are too large to read within the memory limit of 400 MB',
      )
      expect(job.lines()).toEqual([{ n: 1 }])
    },
  )
})

test('windows stay open beside a file that cannot be read, and the error says so', async () => {
  const steps = [{ name: 'hours', window: { size: '1h', aggregate: { n: 'count' } } }]
  const source = { format: 'csv', time: { field: '/at', format: 'dd/MM/yyyy HH:mm' } }
  const job = fileJob({ 'in/a.csv': 'id,at\n1,15/01/2024 08:30\n', 'in/b.csv': 'PK\x03\x04' }, { source, steps })
  await expect(job.execute()).rejects.toThrow('have been left open')
  job.write({ 'in/b.csv': 'id,at\n2,15/01/2024 08:31\n' })
  await job.execute()
  expect(job.lines()).toMatchObject([{ start: '2024-01-15T08:00:00.000Z', n: 2 }])
})

describe('sink.partitionBy', () => {
  test('escapes values as Hive does, and none leaves the directory', async () => {
    const values = [
      '../../up',
      '..',
      'a b:é\n%',
      '',
      null,
      '__HIVE_DEFAULT_PARTITION__',
      1.5,
      true,
      { a: 1 },
      'é'.repeat(127),
      '\ud800',
    ]
    const job = fileJob(
      { 'in/a.jsonl': jsonLines(values.map(k => ({ k }))) },
      { sink: { partitionBy: { k: 'value.k' } } },
    )
    await job.execute()
    expect(Object.keys(textsIn(job)).sort()).toEqual([
      'k=%5F_HIVE_DEFAULT_PARTITION__',
      'k=..',
      'k=..%2F..%2Fup',
      'k=1.5',
      'k=__HIVE_DEFAULT_PARTITION__',
      'k=a b%3Aé%0A%25',
      'k=true',
    ])
    expect(job.lines('dead').map(({ code, reason }) => [code, reason])).toEqual(
      ['type object', 'too long', 'type string'].map(text => ['encode_failed', expect.stringContaining(text)]),
    )
  })

  test('gives each folder’s CSV its header, and keeps the order', async () => {
    const partitionBy = { half: 'value.n % 2', big: '`${value.n > 1}`' }
    const job = fileJob({ 'in/a.jsonl': jsonLines(numbered(5)) }, { sink: { format: 'csv', partitionBy } })
    await job.execute()
    expect(textsIn(job)).toEqual({
      'half=0/big=false': 'n\n0\n',
      'half=1/big=false': 'n\n1\n',
      'half=0/big=true': 'n\n2\n4\n',
      'half=1/big=true': 'n\n3\n',
    })
  })

  test('leaves a field that names a folder out of Parquet files, and a source puts it back', async () => {
    const rows = [
      { n: 1, country: 'N/O', year: 2024 },
      { n: 2, country: null, year: 2025 },
    ]
    const partitionBy = { country: 'value.country', year: 'value.year - 2000' }
    const job = fileJob({ 'in/a.jsonl': jsonLines(rows) }, { sink: { format: 'parquet', partitionBy } })
    await job.execute()
    const file = new Uint8Array(readFileSync(job.path(`out/${filesIn(job)[0]}`))).buffer
    expect(await parquetReadObjects({ file })).toEqual([{ n: 1n, year: 2024n }])
    job.write({ 'pipeline.yaml': filePipeline({ source: { ...LAKE, directory: 'out' }, sink: { directory: 'back' } }) })
    await job.execute()
    expect(job.lines('back')).toEqual(rows)
  })

  test.each([
    ['value.k', 'cannot tell from null'],
    ['value.n', 'names both a field and a folder'],
    ['value.kk', 'Check its spelling'],
    ['1', 'the results have no schema'],
  ])('warns of what readers of Parquet will not get back from %s', async (k, warning) => {
    const job = fileJob({ 'in/a.jsonl': '{"n":1,"k":""}\n' }, { sink: { format: 'parquet', partitionBy: { k } } })
    expect((await job.execute()).stderr).toContain(warning)
  })

  test('names the expression that has thrown', async () => {
    const job = fileJob({ 'in/a.jsonl': '{}\n' }, { sink: { partitionBy: { k: 'value.a.b' } } })
    await job.execute()
    expect(job.lines('dead')[0].reason).toContain('partitionBy.k threw')
  })

  test('is refused for a topic, and for a name that is not plain', async () => {
    const job = fileJob(
      {},
      {
        sink: { directory: undefined, topic: 't', partitionBy: { a: 'value.a' } },
        sinks: { b: { directory: 'b', partitionBy: { '../a': 'value.a' } } },
      },
    )
    await expect(job.execute()).rejects.toThrow(
      /use a letter.*applies only to a directory|applies only to a directory.*use a letter/s,
    )
  })

  test('writes each row once through kills, to more folders than it may open files', SLOW, async () => {
    const [ROWS, FOLDERS] = [30_000, 600]
    const job = fileJob(
      { 'in/a.jsonl': jsonLines(numbered(ROWS)) },
      { sink: { partitionBy: { k: `(value.n >> 4) % ${FOLDERS}` }, rollMs: 100 }, commitIntervalMs: 0 },
    )
    const start = () =>
      new Process('sh', ['-c', 'ulimit -n 512; exec "$0" "$1" run pipeline.yaml', process.execPath, MAIN], {
        cwd: job.root,
      })
    const published = () => filesIn(job).filter(name => name.startsWith('k=')).length
    for (const _round of range(3)) {
      const [before, run] = [published(), start()]
      await run.until(() => published() > before + 50 || !run.running)
      await run.kill()
    }
    expect(await start().done).toMatchObject({ status: 0 })
    const wanted = range(FOLDERS).map(k => [
      `k=${k}`,
      jsonLines(numbered(ROWS).filter(({ n }) => (n >> 4) % FOLDERS === k)),
    ])
    expect(textsIn(job)).toEqual(Object.fromEntries(wanted))
  })
})
