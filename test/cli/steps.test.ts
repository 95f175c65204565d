import { utimesSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { fastClock } from '../support/clock.js'
import { jsonPathOf } from '../support/in-memory.js'
import { planAt } from '../support/in-process.js'
import { each, fileJob, jsonLines, numbered, range, SLOW } from '../support/millrace.js'

/** `how` is the options of a run in this process, or `command` for a process of its own. */
async function run(values, settings, files = {}, how = {}) {
  const job = fileJob({ 'in/a.jsonl': typeof values === 'string' ? values : jsonLines(values), ...files }, settings)
  const { stdout, stderr } = await (how === 'command' ? job.run() : job.execute(how))
  const dead = job.lines('dead')
  return {
    job,
    stdout,
    stderr,
    out: job.lines(),
    dead,
    failures: dead.map(letter => [letter.source.line, letter.code]),
  }
}

const code = text => ({ name: 'step', code: text })

test('compute can copy an object to a field inside itself', async () => {
  const { out } = await run([{ a: { b: 1 } }], { steps: [{ compute: { '/a/before': 'value.a' } }] })
  expect(out).toEqual([{ a: { b: 1, before: { b: 1 } } }])
})

describe('declared steps', () => {
  const steps = [
    { filter: 'value.n !== 1' },
    {
      route: [
        { when: 'value.n % 2 === 0', steps: [{ set: { '/tags/even': true } }] },
        { when: 'value.n === 5', steps: [{ filter: 'reject("five")' }] },
      ],
    },
    { compute: { '/double': 'value.n * 2', '/text': '`${value.double}!`' } },
    { remove: ['/double', '/secret/pin'] },
  ]

  test.each([
    ['fields', []],
    ['general', [each('')]],
  ])('give the same results, in input order, on the %s path', async (kind, more) => {
    const { job, out, failures, stdout } = await run(
      range(6).map(n => ({ n, secret: { pin: 1, id: 2 } })),
      { steps: [...steps, ...more] },
    )
    expect(await jsonPathOf(await planAt(job.path('pipeline.yaml')))).toMatchObject({ kind })
    const base = n => ({ n, secret: { id: 2 }, text: `${2 * n}!` })
    expect(out).toEqual([
      { ...base(0), tags: { even: true } },
      { ...base(2), tags: { even: true } },
      base(3),
      { ...base(4), tags: { even: true } },
    ])
    expect(failures).toEqual([[6, 'rejected']])
    expect(stdout).toMatch(/filter +6 +5 +0 +1\n/)
  })

  test('do not change a value that two results share', async () => {
    const { out } = await run([{ in: { n: 1 } }], {
      steps: [
        code('export default rs => ({ results: [rs[0], { ...rs[0] }] })'),
        { compute: { '/in/n': 'value.in.n + 1' } },
      ],
    })
    expect(out).toEqual([{ in: { n: 2 } }, { in: { n: 2 } }])
  })

  test('and built-ins change each of two results that share a value once', async () => {
    const steps = [
      code('export default rs => ({ results: [rs[0], { ...rs[0] }] })'),
      { transformer: 'rename', params: { '/a': '/b', '/b': '/a', '/l/0': '/x', '/l/1': '/y' } },
    ]
    expect((await run([{ a: 1, b: 2, l: [1, 2, 3] }], { steps })).out).toEqual(
      range(2).map(() => ({ a: 2, b: 1, x: 1, y: 2, l: [3] })),
    )
  })

  test('and later modules keep an aggregate’s sink', async () => {
    const steps = [
      code('export default rs => ({ results: [{ value: { n: rs.length } }] })'),
      { to: 'other' },
      { transformer: 'cast', params: { '/n': 'string' } },
    ]
    expect((await run(numbered(3), { steps, sinks: { other: { directory: 'other' } } })).job.lines('other')).toEqual([
      { n: '3' },
    ])
  })

  test('send records to the sink that they or a result name', async () => {
    const steps = [
      { route: [{ when: 'value.n === 1', steps: [{ to: 'other' }] }] },
      each('if (v.n > 1) record.sink = v.n === 2 ? "other" : "othr"'),
    ]
    const { job, out, dead } = await run(numbered(4), {
      steps,
      sinks: { other: { directory: 'other', format: 'csv' } },
    })
    expect([out, job.text('other'), dead.map(letter => letter.reason)]).toEqual([
      [{ n: 0 }],
      'n\n1\n2\n',
      ['no sink named "othr". Did you mean "other"?'],
    ])
  })
})

describe('a transformer', () => {
  test('may be TypeScript, CommonJS or a package, and import millrace, dependencies and packages', async () => {
    const files = {
      'one.ts':
        "import { chain } from 'millrace'\nimport { tag } from 'tags'\nimport upper from 'upper'\nexport default chain<{ by: string[] }>().map(v => ({ by: [...v.by, upper(tag), import.meta.url.slice(-6)] }))",
      'lib/tags.ts': 'export const tag: string = "ts"',
      'two.cjs':
        'module.exports = class { init(p) { this.p = p } transform(rs) { rs[0].value.by.push(require("node:path").basename(this.p)); return { results: rs } } }',
      'node_modules/upper/index.js': 'module.exports = text => text.toUpperCase()',
      'node_modules/three/package.json': '{ "type": "module", "exports": { "import": "./main.js" } }',
      'node_modules/three/main.js':
        'import { chain } from "millrace"\nexport default chain().map(v => ({ then: done => done({ by: [...v.by, "package"] }) }))',
    }
    const steps = [{ transformer: './one.ts' }, { transformer: 'two.cjs', params: 'a/cjs' }, { transformer: 'three' }]
    expect((await run([{ by: [] }], { steps, dependencies: ['./lib/*'] }, files)).out).toEqual([
      { by: ['TS', 'one.ts', 'cjs', 'package'] },
    ])
  })

  test('has init and destroy called in each worker, and finish once', async () => {
    const hooks =
      'export default { init() { console.log("init") }, transform: results => ({ results }), destroy() { console.log("destroy") }, finish(s) { console.log(JSON.stringify(s)) } }'
    const { stderr } = await run(numbered(3), { steps: [code(hooks)], workers: 2 }, {}, 'command')
    expect(
      stderr
        .split('\n')
        .filter(line => /^(init|destroy|\{"outcome)/.test(line))
        .sort(),
    ).toEqual([
      'destroy',
      'destroy',
      'init',
      'init',
      '{"outcome":"finished","totals":{"in":3,"out":3,"deadLetters":0,"skipped":0}}',
    ])
  })

  test('that fails in init ends the run with exit 2, with every such step named', async () => {
    const job = fileJob(
      { 'in/a': '' },
      {
        steps: [
          { transformer: 'credit-card-type' },
          code('export default { init() { throw new Error("no key") }, transform() {} }'),
        ],
      },
    )
    expect((await job.expectExit(2)).stderr).toMatch(
      /params must be a list.*\n.*failed in init: no key \(at .*pipeline.yaml:\d+/,
    )
  })

  test('that throws leaves a stack that points into the pipeline file', async () => {
    const job = fileJob({ 'in/a.jsonl': '{}\n' })
    job.write({
      'pipeline.yaml':
        'name: p\nsource: { directory: in }\nsink: { directory: out }\ndeadLetter: { directory: dead }\nsteps:\n  - code: |\n      export default (): never => {\n        throw new Error("here")\n      }\n',
    })
    await job.run()
    expect(job.lines('dead')[0].stack).toContain('pipeline.yaml:8:15')
  })

  test.each([
    ['export default () => {}', 'returned nothing'],
    ['export default rs => rs', 'returned a list'],
    ['export default rs => ({ results: rs.map(r => r.value) })', 'no value'],
    ['export default rs => ({ results: [{ ...rs[0], key: 5 }] })', 'key of type number'],
    ['export default rs => ({ results: [{ ...rs[0], origin: { line: 99 } }] })', 'not one of this batch'],
    ['export default () => { throw null }', 'null'],
  ])('with a malformed outcome gets a clear reason: %s', async (text, reason) => {
    expect((await run([{}], { steps: [code(text)] })).dead).toMatchObject([
      { code: 'transform_threw', step: 'step', reason: expect.stringContaining(reason) },
    ])
  })

  test.each([
    ['v.out = v.other', 'read /other'],
    ['try { v.deep.b } catch {}', 'read /deep/b'],
    ['record.value = { ...v }', 'listed or copied all'],
    ['v.deep = {}', 'wrote /deep'],
  ])('that strays outside its fields fails clearly: %s', async (body, reason) => {
    const step = code(
      `export default { fields: ['/out', '/deep/a'], transform(rs) { for (const record of rs) { const v = record.value; ${body} } return { results: rs } } }`,
    )
    const { dead } = await run('{"deep":{"a":1,"b":2},"other":3}\n{"out":1,"out":2,"deep":{}}\n', { steps: [step] })
    expect(dead.map(letter => letter.reason)).toEqual([
      expect.stringContaining(reason),
      expect.stringContaining(reason),
    ])
  })

  test('is checked against its outputSchema', async () => {
    const outputSchema = { type: 'record', name: 'R', fields: [{ name: 'n', type: 'int' }] }
    const { out, dead } = await run([{ n: 1 }, { n: 'x' }], {
      steps: [{ ...each('if (context.outputSchema.name !== "R") v.n = 0'), outputSchema }],
    })
    expect([out, dead]).toMatchObject([
      [{ n: 1 }],
      [{ code: 'encode_failed', reason: expect.stringContaining('/n must be') }],
    ])
  })
})

describe('the failure policy', () => {
  test('an input is dead-lettered whole, and leaves no trace in a table or an aggregate', async () => {
    const steps = [
      {
        code: 'export default chain().flatMap((v, _, context) => [v.n, v.n + 100].map(n => ({ n, seen: context.table("t").increment("k") })))',
      },
      { filter: 'value.n !== 101 || reject("half of an input")' },
      { code: 'export default chain().reduceByKey(() => "all", (a, b) => ({ n: a.n + b.n, seen: b.seen }))' },
    ]
    const { out, failures, stdout } = await run(numbered(3), { steps, tables: { t: null } })
    expect([out, failures]).toEqual([[{ n: 0 + 100 + 2 + 102, seen: 4 }], [[2, 'rejected']]])
    expect(stdout).toContain('merged')
  })

  test('a rejected aggregate is itself the dead letter', async () => {
    const { dead } = await run(numbered(3), {
      steps: [
        code('export default rs => ({ results: [{ value: { count: rs.length } }] })'),
        { filter: 'reject("no")' },
      ],
    })
    expect(dead).toMatchObject([{ raw: '{"count":3}', replayable: false, source: { line: 1, last: 3 } }])
  })

  test('with tables, a route runs its records in input order', async () => {
    const counting = name => [each('v.count = context.table("t").increment("k")', name)]
    const { out } = await run(numbered(4), {
      steps: [{ route: [{ when: 'value.n % 2', steps: counting('odd') }, { steps: counting('even') }] }],
      tables: { t: null },
    })
    expect(out.map(value => value.count)).toEqual([1, 2, 3, 4])
  })

  test(
    'a record that hangs, exits or exhausts memory is isolated, and the table is as if it had never been',
    SLOW,
    async () => {
      const body =
        'v.count = context.table("t").increment("k"); while (v.n === 2); if (v.n === 4) await new Promise(() => {}); if (v.n === 6) process.exit(7); for (const all = []; v.n === 8; ) all.push({ all })'
      const { out, failures } = await run(
        numbered(10),
        {
          steps: [each(body)],
          tables: { t: null },
          batch: { timeoutMs: 4000 },
          resources: { workerMemoryMb: 48 },
        },
        {},
        { threads: true },
      )
      expect(failures).toEqual([
        [3, 'transform_timeout'],
        [5, 'transform_timeout'],
        [7, 'worker_crashed'],
        [9, 'worker_crashed'],
      ])
      expect(out).toEqual([0, 1, 3, 5, 7, 9].map((n, index) => ({ n, count: index + 1 })))
    },
  )

  test('a batch that fails only by its size shrinks, and gives no dead letter', async () => {
    const step = code(
      'export default async rs => { if (rs.length > 30) await new Promise(() => {}); for (const r of rs) r.value.size = rs.length; return { results: rs } }',
    )
    const { out, dead } = await run(
      numbered(120),
      { steps: [step], batch: { maxRecords: 50, timeoutMs: 2000 } },
      {},
      { threads: true },
    )
    expect([out.map(value => value.n), dead]).toEqual([range(120), []])
    expect(out[60].size).toBeGreaterThan(1)
  })

  test('a stray promise that ends the worker later is not blamed on another record', async () => {
    const { out, failures } = await run(
      numbered(6),
      {
        steps: [each('await new Promise(setImmediate); if (v.n === 1) Promise.reject(new Error("stray"))')],
      },
      {},
      { threads: true },
    )
    expect([out, failures]).toEqual([numbered(6), []])
  })

  test('an outage is waited out, and its message stays out of the log', async () => {
    const { out, dead, stderr } = await run(numbered(3), {
      steps: [
        each(
          'globalThis.tries ??= 0; if (tries++ < 3) throw new Error("card 4111", { cause: { code: "ECONNRESET" } })',
        ),
      ],
    })
    expect([out, dead]).toEqual([numbered(3), []])
    expect(stderr).toMatch(/waiting at a.jsonl at line 1: .*ECONNRESET/)
    expect(stderr).not.toContain('4111"')
  })

  test('a step that asks for a long pause gets it', async () => {
    const clock = fastClock(1000)
    const body =
      'if (!globalThis.hasAsked) { globalThis.hasAsked = true; throw Object.assign(new Error(), { retryable: true, retryAfterMs: 90_000 }) }'
    expect((await run(numbered(1), { steps: [each(body)] }, {}, { clock })).out).toEqual(numbered(1))
    expect(clock.waits).toContain(90_000)
  })

  test.each(['Object.assign(new Error(), { retryable: true })', 'new DOMException("late", "TimeoutError")'])(
    'an outage that is not yet awaited when it comes is waited out too: %s',
    async error => {
      const body = `const fs = process.getBuiltinModule('fs'); fs.appendFileSync('tries', 'x')
      const call = fs.statSync('tries').size < 5 && Promise.reject(${error})
      await new Promise(setImmediate); await call`
      const { out, dead, stderr } = await run(numbered(1), { steps: [each(body)] }, {}, 'command')
      expect([out, dead, stderr]).toEqual([numbered(1), [], expect.stringContaining('did not catch it')])
    },
  )

  test('keys that are not text stay apart in an aggregate, and are warned of in a table', async () => {
    const { out, stderr } = await run([{ n: 200 }, { n: 201 }, { n: 200 }], {
      steps: [
        each('context.table("t").put(Buffer.of(v.n), 1)', 'put'),
        code('export default chain().reduceByKey(v => Buffer.of(v.n), (a, b) => ({ n: a.n + b.n }))'),
      ],
      tables: { t: null },
    })
    expect([out, stderr.match(/not UTF-8/g).length]).toEqual([[{ n: 400 }, { n: 201 }], 1])
  })

  test('stopAfter ends a flood at the limit, holds across a restart, and is cleared by a fix', async () => {
    const job = fileJob(
      { 'in/a.jsonl': jsonLines(numbered(50)) },
      {
        steps: [each('if (v.n !== 3 && !process.env.FIXED) throw new Error("broken")')],
        deadLetter: { stopAfter: 5 },
        workers: 2,
      },
    )
    for (const _ of range(2)) expect((await job.expectExit(3)).stderr).toContain('deadLetter.stopAfter (5)')
    expect(job.lines('dead').map(letter => letter.source.line)).toEqual([1, 2, 3, 5, 6, 7, 8, 9])
    expect((await job.start(undefined, { FIXED: 'yes' }).done).status).toBe(0)
    expect(job.lines()).toEqual([{ n: 3 }, ...numbered(41, 9)])
  })

  test('stopAfter counts records that do not decode only if asked to', async () => {
    const files = { 'in/a.jsonl': 'x\n'.repeat(9) }
    await fileJob(files, { deadLetter: { stopAfter: 3 } }).run()
    const strict = fileJob(files, { deadLetter: { stopAfter: 3, countDecodeFailures: true } })
    await strict.expectExit(3)
    expect(strict.lines('dead')).toHaveLength(3)
  })
})

test('state is kept under stateDirectory, where the next run removes what a killed one has left', async () => {
  const job = fileJob(
    { 'in/a.jsonl': '{}\n' },
    { source: { watch: true }, tables: { t: null }, resources: { stateDirectory: 'state' } },
  )
  const killed = job.start()
  await killed.ready()
  await killed.kill()
  const [orphan] = job.files('state')
  utimesSync(`${orphan}/owner.lock`, 0, 0)
  const next = await job.embed()
  await next.ready()
  expect(job.files('state')).toEqual([expect.not.stringContaining(orphan)])
  await next.stop()
  expect(job.files('state')).toEqual([])
})

describe('SQL', () => {
  const sql = (query, values, settings, ...more) => run(values, { steps: [{ sql: query }], ...settings }, ...more)

  test('passes values through exactly, whatever shares their batch', async () => {
    const input =
      '{"id":12345678901234567890,"day":"2024-01-31","x":0.12345678901234567891,"in":{"a":1},"mixed":1}\n{"id":2,"in":{"b":[{"c":"\'); DROP TABLE input; --"}]},"mixed":"one","a\\"b":null}\n'
    const { job } = await sql('SELECT * FROM input ORDER BY id;', input)
    expect(job.text('out')).toBe(
      '{"id":12345678901234567890,"day":"2024-01-31","x":0.12345678901234567891,"in":{"a":1},"mixed":1}\n{"id":2,"in":{"b":[{"c":"\'); DROP TABLE input; --"}]},"mixed":"one","a\\"b":null}\n',
    )
  })

  test('reads nested fields, joins a dataset, and takes an absent field as null', async () => {
    const query =
      "SELECT _record, who.name, who.age, zone, coalesce(tip, 0) + 1 AS tip, TIMESTAMP '2024-01-31 08:00:00' AS at FROM input LEFT JOIN zones USING (id)"
    const { out, stderr } = await sql(
      query,
      [{ id: 'a', who: { name: 'Ann' } }],
      { datasets: { zones: { file: 'zones.csv', key: '/id' } } },
      { 'zones.csv': 'id,zone\na,North\n' },
    )
    expect(out).toEqual([{ name: 'Ann', age: null, zone: 'North', tip: 1, at: '2024-01-31T08:00:00' }])
    expect(stderr).toContain('names \\"tip\\"')
  })

  test('gives a row the same result beside one of another type as alone', async () => {
    const values = [
      { s: 'apple', o: {} },
      { s: 5, o: { b: 1 } },
      { s: 'avocado', o: { x: 'y' } },
    ]
    const { out } = await sql(
      "SELECT _record, upper(s::VARCHAR) AS s, o, coalesce(o.x, 'none') AS x, absent.y FROM input; -- it's done",
      values,
    )
    expect(out).toEqual([
      { s: 'APPLE', o: {}, x: 'none', y: null },
      { s: '5', o: { b: 1 }, x: 'none', y: null },
      { s: 'AVOCADO', o: { x: 'y' }, x: 'y', y: null },
    ])
  })

  test.each([
    ['SELECT _record, upper(c.name) AS name FROM input', [{ c: { name: 'a' } }, { c: { Name: 'b' } }]],
    ["SELECT * FROM input WHERE c.name LIKE 'a%'", [{ c: { name: 'a' } }, { c: { name: 'b', '': 1 } }]],
    ['SELECT _record, upper(c.x::VARCHAR) AS x FROM input', [{ c: { x: 'a' } }, { c: { x: 1 } }, { c: 'text' }]],
    ['SELECT *, a + 1 AS total FROM input', [{ a: 1 }, { a: 2, total: 9 }]],
    ['SELECT *, a + 1 AS total FROM input', [{ a: 1 }, { a: 2, Total: 9, total_1: 8 }]],
  ])('gives the same results in a batch as alone: %s', async (query, values) => {
    const [together, alone] = [await sql(query, values), await sql(query, values, { batch: { maxRecords: 1 } })]
    expect([together.out, together.failures]).toEqual([alone.out, alone.failures])
    expect(alone.out).not.toEqual([])
  })

  test('takes the columns of an empty dataset as null, and warns of one of mixed types', async () => {
    const { out, stderr } = await sql(
      'SELECT _record, 2 * empty.rate AS cost, upper(empty.name) AS name, zone FROM input LEFT JOIN empty USING (id) JOIN mixed USING (id)',
      [{ id: 1 }],
      { datasets: { empty: { file: 'empty.jsonl', key: '/id' }, mixed: { file: 'mixed.jsonl', key: '/id' } } },
      { 'empty.jsonl': '', 'mixed.jsonl': '{"id":1,"zone":5}\n{"id":2,"zone":"north"}\n' },
    )
    expect([out, stderr]).toEqual([
      [{ cost: null, name: null, zone: 5 }],
      expect.stringContaining('mixed.zone as JSON'),
    ])
  })

  test('is not stopped by an odd dataset row', async () => {
    const files = { 'd.jsonl': '{"id":"1","name":"a\\ud800"}\n{"id":"2","Name":"b","":0}\n' }
    const { out } = await sql(
      'SELECT * FROM input JOIN d USING (id)',
      [{ id: '1' }, { id: '2' }],
      { datasets: { d: { file: 'd.jsonl', key: '/id' } } },
      files,
    )
    expect(out).toEqual([
      { id: '1', name: 'a\ufffd' },
      { id: '2', name: 'b' },
    ])
  })

  test('isolates a row that makes the query fail or run too long', async () => {
    const query =
      'SELECT _record, (SELECT count(*) FROM range(n::BIGINT) AS t(i) WHERE hash(i) > 0) >= 0 AS ok FROM input'
    const { out, failures } = await sql(
      query,
      [{ n: '1' }, { n: 'x' }, { n: '9000000000000' }, { n: '2' }],
      {
        batch: { timeoutMs: 2500 },
      },
      {},
      { threads: true },
    )
    expect([out.length, failures]).toEqual([
      2,
      [
        [2, 'transform_threw'],
        [3, 'transform_timeout'],
      ],
    ])
  })

  test.each([
    ['SELEC 1', 'syntax error'],
    ['DELETE FROM input', 'must be a SELECT'],
    ['SELECT * FROM inptu', 'inptu'],
    ["SELECT * FROM read_text('pipeline.yaml')", 'disabled'],
  ])('refuses %s at the start', async (query, cause) => {
    const run = fileJob({ 'in/a': '' }, { steps: [{ sql: query }] }).execute()
    await expect(run).rejects.toMatchObject({ problems: [{ message: expect.stringContaining(cause) }] })
  })
})
