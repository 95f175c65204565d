import { describe, expect, test } from 'vitest'
import { compile } from '../../src/config/compile/compile.js'
import { warningsOf } from '../../src/config/plan/warnings.js'
import { YamlFile } from '../../src/config/yaml-file.js'
import { each, fileJob, filePipeline, jsonLines, numbered } from '../support/millrace.js'
import { START } from '../support/time-model.js'

const time = { field: '/time', grace: '0s' }
const sinks = { raw: { directory: 'raw' } }
/** Each record is `[seconds, k]`, or only the seconds. */
const at = (...records) =>
  jsonLines(records.map(record => [record].flat()).map(([n, k = 'a']) => ({ n, k, time: START + n * 1000 })))
const counting = (name, size) => ({ name, window: { by: 'value.k', size, aggregate: { count: 'count' } } })
const numbers = (job, directory) => job.lines(directory).map(value => value.n)
const letters = job => job.lines('dead').map(({ step, code, raw }) => [step, code, JSON.parse(raw).n])

/** Each step's account in a run that has ended, without its zeros. */
async function accountsOf(job) {
  const run = await job.embed()
  await run.done
  const { runTotals } = run.monitor
  const accountOf = step =>
    Object.fromEntries(Object.entries(runTotals.accountOf(step)).filter(([, count]) => count !== 0))
  return Object.fromEntries(Array.from(runTotals.steps.keys(), step => [step, accountOf(step)]))
}

describe('a branch', () => {
  test('shares nothing with the main line, and keeps the types and the spelling of what it does not change', async () => {
    const add = each("v.bytes = Buffer.from('ab'); v.date = new Date(0); record.key = Buffer.from('k')", 'add')
    const spoil = each(
      'v.deep.list.push(2); v.bytes[0] = 0; v.date.setTime(1000); record.key[0] = 0; record.headers.push({ key: "h", value: null })',
      'spoil',
    )
    const show = each('v.key = String(record.key); v.headers = record.headers.length; v.kind = typeof v.id', 'show')
    const job = fileJob(
      { 'in/a.jsonl': '{"id":9007199254740993,"price":1.10,"deep":{"list":[1]}}\n' },
      { sinks, steps: [add, { branch: [spoil, { to: 'raw' }] }, show] },
    )
    await job.execute()
    const start = '{"id":9007199254740993,"price":1.10,"deep":{"list":[1'
    expect([job.text('out'), job.text('raw')]).toEqual([
      `${start}]},"bytes":"YWI=","date":"1970-01-01T00:00:00.000Z","key":"k","headers":0,"kind":"bigint"}\n`,
      `${start},2]},"bytes":"AGI=","date":"1970-01-01T00:00:01.000Z"}\n`,
    ])
  })

  test('keeps the fields that no step reads, whichever branch sets or removes them', async () => {
    const steps = [
      { branch: [{ remove: '/a' }, { set: { '/b': 0 } }, { to: 'raw' }] },
      { compute: { '/c/d': 'value.n + 1' } },
    ]
    const job = fileJob({ 'in/a.jsonl': '{"n":1,"a":[1],"b":2,"c":{"e":3}}\n' }, { sinks, steps })
    await job.execute()
    expect([job.text('out'), job.text('raw')]).toEqual([
      '{"n":1,"a":[1],"b":2,"c":{"e":3,"d":2}}\n',
      '{"n":1,"b":0,"c":{"e":3}}\n',
    ])
  })

  test.each([1, 2, 1000])(
    'and a merge give results in the order of their inputs, in batches of %i',
    async maxRecords => {
      const steps = [
        { name: 'odd', branch: [{ filter: 'value.n % 2' }, { compute: { '/n': 'value.n * 10' } }] },
        { branch: [{ compute: { '/n': '-value.n' } }] },
        { merge: 'odd' },
      ]
      const job = fileJob({ 'in/a.jsonl': jsonLines(numbered(3, 1)) }, { steps, batch: { maxRecords } })
      await job.execute()
      expect(numbers(job, 'out')).toEqual([-1, 10, 1, -2, 2, -3, 30, 3])
    },
  )

  test.each([
    ['is rejected', { name: 'fail', filter: 'value.n !== 2 || reject("no")' }, 'rejected', 'rejected'],
    ['throws', each('if (v.n === 2) throw new Error("no")', 'fail'), 'transform_threw', 'failed'],
  ])('has no effect for an input that %s in another, and the counts add up', async (_, failing, code, fate) => {
    const steps = [
      { name: 'first', branch: [each("v.count = context.table('seen').increment('all')", 'count'), { to: 'raw' }] },
      { name: 'second', branch: [failing, { filter: 'false' }] },
      counting('counts', '1h'),
    ]
    const job = fileJob(
      { 'in/a.jsonl': at(1, 2, 3) },
      { source: { time }, sinks, steps, tables: { seen: { step: 'count' } } },
    )
    const accounts = await accountsOf(job)
    expect([
      job.lines('raw').map(({ n, count }) => [n, count]),
      job.lines().map(value => value.count),
      letters(job),
    ]).toEqual([
      [
        [1, 1],
        [3, 2],
      ],
      [2],
      [['fail', code, 2]],
    ])
    expect(accounts).toMatchObject({
      count: { in: 3, out: 3 },
      to: { in: 3, out: 2, withdrawn: 1 },
      fail: { in: 3, out: 2, [fate]: 1 },
      counts: { in: 3, stored: 2, withdrawn: 1, out: 1 },
    })
  })

  test('keeps a record that is late, or has no key, for a step of another, and a replay enters only that step', async () => {
    const pipeline = by => ({
      source: { time },
      sinks,
      steps: [
        { branch: [{ to: 'raw' }] },
        { branch: [{ set: { '/seen': true } }, { name: 'keyed', repartition: by }, { filter: 'value.n === 101' }] },
        { branch: [counting('hours', '1h'), { filter: 'false' }] },
        counting('seconds', '10s'),
        { filter: 'false' },
      ],
    })
    const job = fileJob(
      { 'in/a.jsonl': at(100, 5) + jsonLines([{ n: 101, k: 'a', time: START + 101_000, id: null }]) },
      pipeline('"id" in value ? value.id : 1'),
    )
    await job.execute()
    expect([numbers(job, 'raw'), job.lines(), letters(job)]).toEqual([
      [100, 5, 101],
      [],
      [
        ['keyed', 'rejected', 101],
        ['seconds', 'late', 5],
      ],
    ])
    expect(job.lines('dead').map(letter => letter.version)).toEqual([3, 3])
    job.write({ 'pipeline.yaml': filePipeline(pipeline('value.id ?? 1')) })
    await job.run('dlq', 'replay', 'pipeline.yaml')
    expect([numbers(job, 'raw'), job.lines()]).toMatchObject([[100, 5, 101], [{ n: 101, seen: true }]])
    expect(job.lines('dead').slice(2)).toMatchObject([{ step: 'seconds', code: 'late', attempts: 2 }])
  })

  test('makes one dead letter of an input that is late in one branch and fails in another', async () => {
    const refusing = { name: 'refusing', dedupe: { by: 'value.n > 5 ? value.n : reject("no")', within: '1s' } }
    const job = fileJob(
      { 'in/a.jsonl': at(100, 5) },
      { source: { time }, steps: [{ branch: [counting('counts', '10s')] }, refusing] },
    )
    expect((await accountsOf(job)).counts).toEqual({ in: 2, stored: 1, withdrawn: 1, out: 1 })
    expect(letters(job)).toEqual([['refusing', 'rejected', 5]])
  })

  test('can be added to a pipeline that has state, and can end after the main line', async () => {
    const settings = { source: { time: { ...time, atEnd: 'keep' } }, sinks, steps: [counting('hours', '1h')] }
    const job = fileJob({ 'in/a.jsonl': at(1, 2) }, settings)
    await job.execute()
    const later = { branch: [{ name: 'moved', repartition: 'value.k' }, counting('again', '1h'), { to: 'raw' }] }
    job.write({
      'in/b.jsonl': at(3),
      'pipeline.yaml': filePipeline({ ...settings, source: { time }, steps: [later, ...settings.steps] }),
    })
    await job.execute()
    expect(['out', 'raw'].map(directory => job.lines(directory).map(value => value.count))).toEqual([[3], [1]])
  })
})

describe('a merge', () => {
  test('needs no event time, starts a later step once, and replays a record through its own source’s steps', async () => {
    const pipeline = limit => ({
      sources: {
        extra: {
          directory: 'extra',
          format: 'csv',
          steps: [{ compute: { '/n': `value.n < ${limit} ? value.n * 100 : reject("big")` } }],
        },
      },
      steps: [
        { merge: 'extra' },
        {
          name: 'after',
          code: 'let starts = 0; export default { init: () => void starts++, transform: records => ({ results: records.map(r => ({ ...r, value: { n: r.value.n, starts } })) }) }',
        },
      ],
    })
    const job = fileJob({ 'in/a.jsonl': jsonLines(numbered(2)), 'extra/a.csv': 'n\n1\n7\n' }, pipeline(5))
    expect((await accountsOf(job)).after).toEqual({ in: 3, out: 3 })
    job.write({ 'extra/b.csv': 'n\n2\n', 'pipeline.yaml': filePipeline(pipeline(9)) })
    await job.execute()
    await job.run('dlq', 'replay', 'pipeline.yaml')
    expect(job.lines().sort((a, b) => a.n - b.n)).toEqual([0, 1, 100, 200, 700].map(n => ({ n, starts: 1 })))
  })

  test('leaves each record the lateness of its own source, even after a repartition', async () => {
    const job = fileJob(
      { 'in/a.jsonl': at(100, 5), 'drops/a.jsonl': at(100, 6), 'strict/a.jsonl': at(100, 7) },
      {
        source: { time: { ...time, grace: '1h' } },
        sources: {
          drops: { directory: 'drops', time: { ...time, late: 'drop' } },
          strict: { directory: 'strict', time },
        },
        steps: [
          { merge: 'drops' },
          { merge: 'strict' },
          { name: 'moved', repartition: 'value.k' },
          counting('counts', '10s'),
        ],
      },
    )
    await job.execute()
    expect([job.lines().map(value => value.count), letters(job)]).toEqual([[1, 3], [['counts', 'late', 7]]])
    expect(job.lines('dead')[0].reason).toContain('sources.strict.time.grace is 0')
  })

  test('breaks a tie between two stages by their names, whichever is read first', async () => {
    const ends = {
      name: 'ends',
      window: { size: '1h', aggregate: { first: { first: 'value.n' }, last: { last: 'value.n' } } },
    }
    const tie = n => jsonLines([{ n, time: START }])
    const results = []
    for (const name of ['a', 'z']) {
      const job = fileJob(
        { 'in/a.jsonl': tie(1), 'other/a.jsonl': tie(2) },
        { source: { time }, sources: { [name]: { directory: 'other', time } }, steps: [{ merge: name }, ends] },
      )
      await job.execute()
      results.push(...job.lines())
    }
    expect(results).toMatchObject([
      { first: 2, last: 1 },
      { first: 1, last: 2 },
    ])
  })

  test('does not ignore the time of a merged source when the main source has none', async () => {
    const job = fileJob(
      { 'in/a.jsonl': '', 'other/a.jsonl': '' },
      { sources: { other: { directory: 'other', time } }, steps: [{ merge: 'other' }] },
    )
    const { stderr } = await job.expectExit(2, 'check', 'pipeline.yaml')
    expect(stderr).toContain('source.time.field must name the field')
  })

  test('warns that a source which may have been renamed is read again', async () => {
    const named = name => ({ sources: { [name]: { directory: 'other' } }, steps: [{ merge: name }] })
    const job = fileJob({ 'in/a.jsonl': '', 'other/a.jsonl': at(1) }, named('old'))
    await job.execute()
    job.write({ 'pipeline.yaml': filePipeline(named('new')) })
    const [first, second] = [await job.run('run', 'pipeline.yaml'), await job.run('run', 'pipeline.yaml')]
    expect([first, second].map(({ stdout, stderr }) => (stdout + stderr).includes('under another name'))).toEqual([
      true,
      false,
    ])
  })

  test('is not needed by a source whose own steps end in a sink', async () => {
    const job = fileJob(
      { 'in/a.jsonl': at(1), 'side/a.jsonl': at(2, 3) },
      {
        source: { time },
        sinks,
        sources: { side: { directory: 'side', time, steps: [counting('counts', '1h'), { to: 'raw' }] } },
      },
    )
    await job.execute()
    expect([numbers(job, 'out'), job.lines('raw').map(value => value.count)]).toEqual([[1], [2]])
  })
})

test('a join takes a branch of its own stream, within a time before and another after', async () => {
  const steps = [
    { name: 'others', branch: [{ filter: 'value.n !== 10' }] },
    { filter: 'value.n === 10' },
    { name: 'pairs', join: { with: 'others', by: 'value.k', within: { before: '1s', after: '3s' }, type: 'outer' } },
  ]
  const job = fileJob({ 'in/a.jsonl': at(8, 9, 10, 13, 14) }, { source: { time }, steps })
  await job.execute()
  expect(
    job
      .lines()
      .map(({ left, right }) => `${left?.n} ${right.n}`)
      .sort(),
  ).toEqual(['10 13', '10 9', 'undefined 14', 'undefined 8'])
})

describe('the file', () => {
  const other = steps => ({ directory: 'other', time, steps })
  const compiled = async settings => {
    const file = new YamlFile(fileJob({}, { source: { time }, sinks, ...settings }).path('pipeline.yaml'))
    return {
      ...(await compile(file)),
      problems: file.problems.map(({ where, message }) => `${where.split(/ +/).at(-1)}: ${message}`),
    }
  }
  const merged = { sources: { other: other([]) } }
  const counter = each("context.table('t').increment('all')")

  test.each([
    [
      { steps: [{ merge: 'later' }, { name: 'later', branch: [] }] },
      /^steps\[0\].merge: the branch "later" comes after this step/,
    ],
    [{ steps: [{ name: 'own', branch: [{ merge: 'own' }] }] }, /^steps\[0\].branch\[0\].merge: .* a cycle$/],
    [
      {
        sources: { a: other([{ merge: 'b' }]), b: { ...other([{ merge: 'a' }]), directory: 'b' } },
        steps: [{ merge: 'a' }],
      },
      /^sources.b.steps\[0\].merge: .* a cycle$/,
    ],
    [{ steps: [{ name: 'gains', branch: [] }, { merge: 'gain' }] }, /no branch has that name. Did you mean "gains"/],
    [{ steps: [{ merge: 'source' }] }, /the main line cannot be read by name/],
    [{ ...merged, steps: [{ name: 'other', branch: [] }, { merge: 'other' }] }, /"other" is the name of a source/],
    [merged, /^sources.other: nothing reads it/],
    [{ steps: [{ route: [{ steps: [{ branch: [] }] }] }] }, /is a branch, so it cannot stand in a route/],
    [
      { steps: [{ branch: [{ route: [{ steps: [counting('w', '1s')] }] }] }] },
      /keeps state, so it cannot stand in a route/,
    ],
    [
      { ...merged, steps: [{ merge: 'other' }, { branch: [{ ...each(''), timers: 'event' }] }] },
      /has timers, but it comes after a merge/,
    ],
    [
      { ...merged, steps: [{ merge: 'other' }, { ...each(''), retry: { after: ['1s'] } }] },
      /has retry, but it comes after a merge/,
    ],
    [
      { ...merged, tables: { t: null }, steps: [each('', 'before'), { merge: 'other' }, counter] },
      /^tables.t: the step "step" cannot use a table/,
    ],
  ])('is refused with the reason: %#', async (settings, reason) => {
    expect((await compiled(settings)).problems).toEqual([expect.stringMatching(reason)])
  })

  const onTopics = (other, more) => ({
    source: { directory: undefined, topics: ['in'], ...more?.source },
    kafka: { brokers: ['127.0.0.1:1'] },
    sources: { other: { topics: ['other'], ...other } },
    steps: more?.steps ?? [{ merge: 'other' }],
    sink: { directory: undefined, topic: 'out', ...more?.sink },
    sinks: { raw: { topic: 'raw' } },
    deadLetter: { directory: undefined, topic: 'dead' },
    schemaRegistry: { url: 'http://127.0.0.1:1' },
  })

  test('must say how a sink writes keys that two sources read differently', async () => {
    const problemsOf = async more => (await compiled(onTopics({ keyFormat: 'json' }, more))).problems
    expect(await problemsOf()).toEqual([expect.stringMatching(/^sink: needs a keyFormat, .* "other" as json/)])
    expect(await problemsOf({ sink: { keyFormat: 'json' } })).toEqual([])
    expect(await problemsOf({ steps: [{ merge: 'other' }, counting('counts', '1h')] })).toEqual([])
  })

  test.each([
    [{}, { source: { format: 'avro' } }, /"other" are json with no schema, but the sink "\w+" writes avro/],
    [
      { tombstones: 'pass', steps: [{ to: 'raw' }] },
      { steps: [] },
      /tombstones of the source "other" go to the default sink/,
    ],
  ])('gets a warning for what another source would do to a sink: %#', async (other, more, warning) => {
    const { plan, problems } = await compiled(onTopics(other, more))
    expect([problems, warningsOf(plan)]).toEqual([[], [expect.stringMatching(warning)]])
  })

  test('may have a table before a merge, and after the repartition that follows one', async () => {
    const steps = [
      counter,
      { merge: 'other' },
      each('', 'between'),
      { name: 'moved', repartition: 'value.k' },
      each("context.table('u')", 'last'),
    ]
    const { plan, problems } = await compiled({ ...merged, tables: { t: null, u: null }, steps })
    expect([problems, plan.stages.map(stage => stage.tables.map(table => table.name))]).toEqual([
      [],
      [['t'], [], ['step:moved', 'u']],
    ])
  })

  test('has no variables in the code of a branch or of a source’s steps, and gives a plan that cannot be changed', async () => {
    const step = { filter: '`${value.n}` !== ""' }
    const { plan, problems } = await compiled({
      sources: { other: other([{ branch: [step] }]) },
      steps: [{ branch: [{ branch: [step] }] }, { merge: 'other' }],
    })
    expect(problems).toEqual([])
    expect(() => plan.stages[0].body.pop()).toThrow(TypeError)
  })

  test('is shown by check and preview as the graph that it is, and a sink that is named too early gets a warning', async () => {
    const steps = [
      { name: 'copy', branch: [{ to: 'raw' }] },
      { name: 'early', to: 'raw' },
      { merge: 'other' },
      counting('counts', '1h'),
    ]
    const job = fileJob(
      { 'in/a.jsonl': at(1), 'other/a.jsonl': at(2) },
      { source: { time }, sinks, sources: { other: other([{ filter: 'true' }]) }, steps },
    )
    const { stdout } = await job.run('check', 'pipeline.yaml', '--no-types')
    expect(stdout.match(/(?<=stream: ).*/g)).toEqual([
      'source → copy → early → merge (with other) → counts → the sinks',
      'a copy at copy → to → the sinks',
      'other → filter → merge',
    ])
    expect(stdout).toMatch(/warning: the window "counts" takes in records that are bound for the sink "raw".*branch/)
    const preview = await job.run('preview', 'pipeline.yaml')
    expect(preview.stdout.match(/^step .*\(after .*/gm)).toEqual([
      'step early: 1 result, 0 errors (after copy)',
      'step filter: 1 result, 0 errors (after other)',
      'step merge: 2 results, 0 errors (after early and filter)',
    ])
  })
})
