import { createHash } from 'node:crypto'
import { appendFileSync, readdirSync, rmSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { randomFrom } from '../../scripts/trips.js'
import { each, fileJob, jsonLines, MAIN, numbered, Process, range, SLOW } from '../support/millrace.js'
import { SEED } from '../support/seed.js'

const WATCH = { source: { watch: true, settleMs: 300 }, sink: { rollMs: 0 }, deadLetter: { rollMs: 0 } }

test('a second run reads only what was appended, replaced or added', async () => {
  const job = fileJob({
    'in/a.jsonl': jsonLines(numbered(2)),
    'in/b.jsonl': jsonLines(numbered(2, 2)),
    'in/c.jsonl': jsonLines(numbered(1, 4)),
    'in/.hidden': 'x',
  })
  await job.execute()
  appendFileSync(job.path('in/a.jsonl'), jsonLines(numbered(1, 5)))
  job.write({
    'in/b.jsonl': jsonLines(numbered(3, 6)),
    'in/c.jsonl': jsonLines(numbered(1, 4)),
    'in/d.jsonl': jsonLines(numbered(1, 9)),
  })
  for (const _ of range(2)) await job.execute()
  expect(job.lines()).toEqual(numbered(10))
})

test.each([
  ['spread over workers', {}],
  ['with a table', { tables: { t: null } }],
])('a run killed at random moments loses and doubles nothing, %s', SLOW, async (_, settings) => {
  const count = 60_000
  const body = `${settings.tables ? 'v.count = context.table("t").increment("k"); context.table("t").put("pad" + v.n, "x".repeat(200));' : ''} if (v.n % 500 === 0) await new Promise(done => setTimeout(done, 30)); if (v.n % 5000 === 7) throw new Error("bad")`
  const rows = from =>
    `n,pad\n${range(count / 2)
      .map(n => `${from + n},${'x'.repeat(60)}\n`)
      .join('')}`
  const job = fileJob(
    { 'in/a.csv': rows(0), 'in/b.csv': rows(count / 2) },
    {
      source: { format: 'csv', csv: { types: { n: 'integer' } } },
      steps: [each(body), { remove: '/pad' }],
      sink: { rollBytes: 100_000 },
      workers: 2,
      commitIntervalMs: 20,
      ...settings,
    },
  )
  const random = randomFrom(SEED)
  for (const _ of range(5)) {
    const run = job.start()
    const share = 1 + random() * (count / 8)
    await run.until(async () => !run.running || (await run.metric('millrace_records_in_total')) > share)
    await run.kill()
  }
  await job.execute()
  const good = range(count).filter(n => n % 5000 !== 7)
  expect(job.text('out')).toBe(jsonLines(good.map((n, index) => (settings.tables ? { n, count: index + 1 } : { n }))))
  expect(job.lines('dead').map(letter => Number.parseInt(letter.raw, 10))).toEqual(
    range(count).filter(n => n % 5000 === 7),
  )
  expect(readdirSync(job.path('out')).filter(name => name.endsWith('.part'))).toEqual([])
})

test('a write that the disk refuses ends the run with its cause, and the next run goes on', async () => {
  const job = fileJob({ 'in/a.jsonl': jsonLines(numbered(200_000)) })
  const limited = await new Process(
    'sh',
    ['-c', 'ulimit -f 1500; exec "$@"', 'sh', process.execPath, MAIN, 'run', 'pipeline.yaml'],
    { cwd: job.root },
  ).done
  expect(limited).toMatchObject({ status: 1, stderr: expect.stringContaining('the disk is full') })
  await job.execute()
  expect(job.text('out')).toBe(jsonLines(numbered(200_000)))
})

describe('under watch', () => {
  test('an unterminated row waits until its file settles, and a second run is refused', async () => {
    const job = fileJob({ 'in/a.jsonl': '{"n":0}\n{"n":' }, { ...WATCH, source: { watch: true, settleMs: 600_000 } })
    const run = job.start()
    await run.until(() => job.lines().length === 1)
    expect((await job.expectExit(2)).stderr).toContain('another run is using the checkpoint')
    appendFileSync(job.path('in/a.jsonl'), '1}\n')
    await run.until(() => job.lines().length === 2)
    expect([(await run.kill('SIGINT')).status, job.lines(), job.lines('dead')]).toEqual([0, numbered(2), []])
  })

  test('a file that is slowly written again in place is not doubled, and one that is rotated is read at once', async () => {
    const job = fileJob(
      { 'in/a.jsonl': jsonLines(numbered(200)) },
      { ...WATCH, source: { watch: true, settleMs: 600_000 } },
    )
    const run = job.start()
    await run.until(() => job.lines().length === 200)
    job.write({ 'in/a.jsonl': jsonLines(numbered(100)), 'in/b.jsonl': jsonLines(numbered(1, 200)) })
    await run.until(() => job.lines().length > 200)
    appendFileSync(job.path('in/a.jsonl'), jsonLines([...numbered(100, 100), { n: 201 }]))
    await run.until(() => job.lines().at(-1).n === 201)
    job.write({ 'in/a.jsonl': jsonLines(numbered(98, 202)) })
    await run.until(() => job.lines().at(-1).n === 299)
    expect(job.lines()).toEqual(numbered(300))
  })

  test('a file that cannot be read, or vanishes, is named and stops nothing', async () => {
    const job = fileJob({ 'in/a.csv': 'a;b,c\n1;2,3\n' }, { ...WATCH, source: { ...WATCH.source, format: 'csv' } })
    const run = job.start()
    await run.logs('csv.delimiter')
    expect(await run.get('/readyz')).toMatchObject({ status: 503, text: expect.stringContaining('a.csv') })
    job.write({ 'in/b.csv': 'x,y\n1,last' })
    rmSync(job.path('in/a.csv'))
    await run.ready()
    await run.until(() => job.lines().length === 1)
    expect(job.lines()).toEqual([{ x: '1', y: 'last' }])
  })
})

test('a row that grows after it was read is a dead letter, and never silently cut', async () => {
  const job = fileJob({ 'in/a.txt': 'one\ntw' }, { source: { format: 'text' } })
  await job.execute()
  appendFileSync(job.path('in/a.txt'), 'o\nthree\n')
  await job.execute()
  expect([job.lines(), job.lines('dead')]).toMatchObject([
    ['one', 'tw', 'three'],
    [{ raw: 'two', reason: expect.stringContaining('grew') }],
  ])
})

test('a version 1 checkpoint is carried on from', async () => {
  const read = jsonLines(numbered(3))
  const checkpoint = {
    version: 1,
    id: '0a1b2c3d',
    files: [['a.jsonl', { records: 2, bytes: read.length, hash: createHash('sha256').update(read).digest('hex') }]],
    replayed: [],
    streaks: [],
    outputs: [],
    lastOutputTime: 0,
    tables: { generation: 0, bytes: 0, snapshotBytes: 0 },
  }
  const job = fileJob({ 'in/a.jsonl': jsonLines(numbered(4)), 'out/.test.checkpoint': JSON.stringify(checkpoint) })
  await job.execute()
  appendFileSync(job.path('in/a.jsonl'), jsonLines(numbered(1, 4)))
  await job.execute()
  expect(job.lines()).toEqual(numbered(3, 2))
})

test('an empty cell is null wherever the schema allows no empty text', async () => {
  const types = {
    day: { type: 'int', logicalType: 'date' },
    size: { type: 'enum', name: 'Size', symbols: ['S'] },
    note: 'string',
  }
  const fields = Object.entries(types).map(([name, type]) => ({ name, type: ['null', type] }))
  const job = fileJob(
    { 'in/a.csv': 'day,size,note\n,,x\n2024-01-31,S,\n' },
    { source: { format: 'csv', schema: { type: 'record', name: 'R', fields } } },
  )
  await job.execute()
  expect(job.lines()).toEqual([
    { day: null, size: null, note: 'x' },
    { day: '2024-01-31', size: 'S', note: '' },
  ])
})

test('an ambiguous file gives exit 2, after the others have been read', async () => {
  const job = fileJob({ 'in/a.csv': '1,2\n3,4\n', 'in/b.csv': 'x\ny\n' }, { source: { format: 'csv' } })
  expect((await job.expectExit(2)).stderr).toContain('cannot read a.csv: line 1 looks like data')
  expect(job.lines()).toEqual([{ x: 'y' }])
})

test('written CSV keeps a cell from becoming a formula, unless that is turned off', async () => {
  const files = { 'in/a.jsonl': jsonLines([{ a: '=1+1', b: '-1.5', c: { d: 'x' } }, { b: 'two\nlines' }]) }
  const [safe, raw] = [true, false].map(escapeFormulas =>
    fileJob(files, { sink: { format: 'csv', csv: { escapeFormulas } } }),
  )
  await Promise.all([safe.execute(), raw.execute()])
  expect(safe.text('out')).toBe('a,b,c\n\'=1+1,-1.5,"{""d"":""x""}"\n,"two\nlines",\n')
  expect(raw.text('out')).toContain('\n=1+1,')
})

test('a format of one’s own reads and writes', async () => {
  const format =
    'export default { decode: (b: Buffer) => ({ n: BigInt(b.toString()) }), encode: (v: { n: bigint }) => v.n.toString(16) }'
  const job = fileJob(
    { 'in/a': '255\nx\n', 'hex.ts': format },
    { source: { format: './hex.ts' }, sink: { format: './hex.ts' } },
  )
  await job.execute()
  expect([job.text('out'), job.lines('dead')]).toMatchObject(['ff\n', [{ code: 'decode_failed', raw: 'x' }]])
})

test('the JSON text null stays a value', async () => {
  const job = fileJob({ 'in/a.jsonl': 'null\n"a"\n' }, { steps: [each('')] })
  await job.execute()
  expect(job.text('out')).toBe('null\n"a"\n')
})

test('a table can be scanned by prefix, over stored and newer writes', async () => {
  const body =
    'const t = context.table("t"); for (const k of v.put) t.put(k, { k }); t.delete(v.drop); record.value = [...t.scan("a/")].map(([key]) => key)'
  const job = fileJob(
    { 'in/1.jsonl': jsonLines([{ put: ['a/2', 'a/4', 'b/1'], drop: 'none' }]) },
    { steps: [each(body)], tables: { t: null } },
  )
  await job.execute()
  job.write({ 'in/2.jsonl': jsonLines([{ put: ['a/é', 'a/3', 'a/1'], drop: 'a/4' }]) })
  await job.execute()
  expect(job.lines()).toEqual([
    ['a/2', 'a/4'],
    ['a/1', 'a/2', 'a/3', 'a/é'],
  ])
})

describe('dead letters in a directory', () => {
  const steps = [
    each(
      'if (v.n % 2 && !process.env.FIXED) throw new Error("odd \\u001b[2J"); if (v.n === 3) throw new Error("still")',
    ),
  ]
  const replay = (job, ...flags) => job.start(['dlq', 'replay', 'pipeline.yaml', ...flags], { FIXED: 'yes' }).done
  const waiting = async job =>
    (await job.run('dlq', 'list', 'pipeline.yaml', '--json')).stdout
      .split('\n')
      .filter(Boolean)
      .map(line => JSON.parse(line))

  test.each([
    ['', {}],
    [', with a table', { tables: { t: null } }],
  ])('are listed safely and replayed once%s', SLOW, async (_, settings) => {
    const job = fileJob({ 'in/a.jsonl': `${jsonLines(numbered(4))}{\n` }, { steps, ...settings })
    await job.execute()
    const { stdout } = await job.run('dlq', 'list', 'pipeline.yaml')
    expect(stdout).toMatch(/2 +step +transform_threw +odd \\u001b\[2J/)
    expect((await replay(job, '--dry-run')).stdout).toContain('3 in, 1 out, 2 dead letters')
    expect((await replay(job, '--code', 'decode_failed')).status).toBe(0)
    expect(job.lines()).toEqual([{ n: 0 }, { n: 2 }])
    for (const _ of range(2)) expect((await replay(job, '--step', 'step')).status).toBe(0)
    expect(job.lines()).toEqual([{ n: 0 }, { n: 2 }, { n: 1 }])
    expect((await waiting(job)).map(({ source, attempts }) => [source.line, attempts])).toEqual([
      [4, 3],
      [5, 2],
    ])
  })

  test('in a legacy code page are replayed once the encoding is set', async () => {
    const job = fileJob({ 'in/a.csv': Buffer.from('a;b\n1;caf\xe9\n', 'latin1') }, { source: { format: 'csv' } })
    expect((await job.execute()).stderr).toContain('source.encoding')
    job.write({
      'pipeline.yaml': {
        name: 'test',
        source: { directory: 'in', format: 'csv', encoding: 'windows-1252' },
        sink: { directory: 'out' },
        deadLetter: { directory: 'dead' },
      },
    })
    await replay(job)
    expect(job.lines()).toEqual([{ a: '1', b: 'café' }])
  })
})

describe('a workflow', () => {
  const node = (from, to, more) => ({
    name: to,
    source: { directory: from },
    sink: { directory: to },
    deadLetter: { directory: `dead-${to}`, stopAfter: 1 },
    workers: 1,
    http: { port: 0 },
    ...more,
  })

  test('stops what depends on a failure, and a second run carries on', async () => {
    const workflow = [
      { name: 'last', pipeline: 'c.yaml', after: ['middle'] },
      { name: 'middle', pipeline: 'b.yaml', after: ['first'] },
      { name: 'first', pipeline: 'a.yaml' },
    ]
    const steps = [each('if (v.n === 1 && !process.env.FIXED) throw new Error("broken"); v.by = context.workflow.node')]
    const job = fileJob({
      'in/a.jsonl': jsonLines(numbered(3)),
      'a.yaml': node('in', 'a'),
      'b.yaml': node('a', 'b', { steps }),
      'c.yaml': node('b', 'c'),
      'w.yaml': { name: 'w', workflow },
    })
    expect((await job.expectExit(3, 'run', 'w.yaml')).stdout).toContain('not run, because middle did not finish')
    expect((await job.start(['run', 'w.yaml'], { FIXED: 'yes' }).done).status).toBe(0)
    expect(job.lines('c')).toEqual([
      { n: 0, by: 'middle' },
      { n: 2, by: 'middle' },
    ])
  })

  test('goes on to its end, and keeps its exit code, when nobody reads its output', async () => {
    const workflow = [
      { name: 'first', pipeline: 'a.yaml' },
      { name: 'second', pipeline: 'b.yaml', after: ['first'] },
    ]
    const job = fileJob({
      'in/a.jsonl': jsonLines(numbered(3)),
      'a.yaml': node('in', 'a'),
      'b.yaml': node('a', 'b', { steps: [each('console.log("hello"); if (v.n > 0) throw new Error("broken")')] }),
      'w.yaml': { name: 'w', workflow },
    })
    const statusOf = async (...args) => {
      const { child, done } = job.start(args)
      for (const stream of [child.stdout, child.stderr]) stream.destroy()
      return (await done).status
    }
    expect([await statusOf('run', 'w.yaml'), job.lines('b')]).toEqual([3, numbered(1)])
    expect(await statusOf('dlq', 'list', 'b.yaml', '--json')).toBe(0)
  })

  test('with a cycle or an unbounded node is refused', async () => {
    const workflow = [
      { name: 'a', pipeline: 'a.yaml', after: ['b'] },
      { name: 'b', pipeline: 'b.yaml', after: ['a'] },
    ]
    const job = fileJob({
      'a.yaml': node('in', 'a'),
      'b.yaml': node('a', 'b', { source: { directory: 'a', watch: true } }),
      'w.yaml': { name: 'w', workflow },
    })
    expect((await job.expectExit(2, 'run', 'w.yaml')).stderr).toMatch(/cycle: a → b → a\n.*never ends/)
  })
})

test('nested numbers keep their spelling through a module, whatever the record’s shape', async () => {
  const lines = ['{"id":"a long enough name","at":{"x":5.0}', '{"at":[{"x":2.50,"y":1e3},[0.0]]']
  const job = fileJob({ 'in/a.jsonl': lines.map(line => `${line}}\n`).join('') }, { steps: [each('v.n = 1')] })
  await job.execute()
  expect(job.text('out')).toBe(lines.map(line => `${line},"n":1}\n`).join(''))
})

test('SQL keeps a leading U+FEFF, and CSV takes no column from a result that failed', async () => {
  const rows = [{ a: '\ufeffone' }, { a: 'bad', lost: 1 }, { a: '\ufeffa longer string', b: 2 }, { a: 'last' }]
  const job = fileJob(
    { 'in/a.jsonl': jsonLines(rows) },
    { steps: [{ sql: 'select * from input' }, each('if (v.lost) v.lost = NaN')], sink: { format: 'csv' } },
  )
  await job.execute()
  expect(job.text('out')).toBe('a\n\ufeffone\na,b\n\ufeffa longer string,2\nlast,\n')
})

test.each([
  ['csv', {}, 'new Map([["a", 1]])', /must be an object with fields/],
  ['avro', { schema: { type: 'record', name: 'R', fields: [] } }, 'new Map([["a", 1]])', /is of type Map/],
  [
    'parquet',
    { schema: { type: 'record', name: 'R', fields: [{ name: 'a', type: { type: 'map', values: 'int' } }] } },
    '{ a: new Set([1]) }',
    /is of type Set/,
  ],
  ['csv', {}, '{ a: "😀".slice(0, 1) }', /half of a surrogate pair/],
  ['text', {}, '"😀".slice(0, 1)', /half of a surrogate pair/],
])('a value that %s would change is a dead letter: %#', async (format, more, value, reason) => {
  const job = fileJob({ 'in/a.jsonl': '{}\n' }, { steps: [each(`record.value = ${value}`)], sink: { format, ...more } })
  await job.run()
  expect([job.files('out'), job.lines('dead')]).toMatchObject([[], [{ reason: expect.stringMatching(reason) }]])
})

test('a table with a line separator in it is restored, in a limited address space too', async () => {
  const job = fileJob(
    { 'in/a.jsonl': '{}\n' },
    { steps: [each('v.n = context.table("t").increment("a\\u2028b")')], tables: { t: null }, workers: 1 },
  )
  await job.execute()
  job.write({ 'in/b.jsonl': '{}\n' })
  const limited = [
    '-c',
    'ulimit -v 8000000 && exec "$@"',
    'sh',
    process.execPath,
    MAIN,
    'run',
    job.path('pipeline.yaml'),
  ]
  await new Process('sh', limited).done
  expect(job.lines()).toEqual([{ n: 1 }, { n: 2 }])
})

test.each([
  [{ source: { format: 'csv', csv: { columns: ['a', 'a'] } } }, 'two columns have the same name'],
  [{ datasets: { d: { file: 'in/a.jsonl', key: '/k' } } }, 'is an object, which cannot be a key'],
])('a setting that would lose data is refused: %#', async (settings, message) => {
  await expect(fileJob({ 'in/a.jsonl': '{"k":{"a":1}}\n' }, settings).execute()).rejects.toThrow(message)
})

test('a file whose name is not UTF-8 is not skipped in silence', async () => {
  const job = fileJob({ 'in/a.jsonl': '{}\n' })
  appendFileSync(Buffer.from(job.path('in/caf\xe9.jsonl'), 'latin1'), '{}\n')
  await expect(job.execute()).rejects.toThrow('is not UTF-8')
})
