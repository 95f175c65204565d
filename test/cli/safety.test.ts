import { existsSync, readFileSync, utimesSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { each, fileJob, filePipeline, jsonLines, numbered, range, SLOW } from '../support/millrace.js'

const jobOf = (values, settings) => fileJob({ 'in/a.jsonl': jsonLines(values) }, settings)
const failures = job => job.lines('dead').map(letter => [letter.source.line, letter.code])

describe.each([
  ['mask', paths => ({ transformer: 'mask', params: { fields: paths } })],
  ['remove', paths => ({ remove: paths })],
])('%s', (_, step) => {
  test('rejects a record in which text or a list may hide the field', async () => {
    const hidden = [
      '{"a":{"pin":"1234"}}',
      { a: '{"pin":"1234"}' },
      { a: [{ pin: '1234' }] },
      [{ a: { pin: '1234' } }],
      { a: [['1234']] },
    ]
    const clear = [{ a: { pin: '1234' } }, { a: [] }, { a: [1, { id: 2 }] }, { a: '' }, { a: 5 }, { a: null }, {}]
    const job = jobOf([...hidden, ...clear], { steps: [step(['/a/pin'])] })
    const { stderr } = await job.execute()
    expect(failures(job)).toEqual(range(hidden.length).map(n => [n + 1, 'rejected']))
    expect(job.lines('dead')[2].reason).toContain('/a is a list, which may contain /a/pin')
    expect(job.lines()).toHaveLength(clear.length)
    expect(job.text('out') + stderr).not.toMatch(/"1234"|matched none/)
  })

  test('is checked against a known schema', async () => {
    const inner = { type: 'record', name: 'Inner', fields: [{ name: 'pin', type: 'string' }] }
    const schema = { type: 'record', name: 'Outer', fields: [{ name: 'a', type: ['null', inner] }] }
    const job = jobOf([], { source: { schema }, steps: [{ set: { '/made': 1 } }, step(['/a/pin', '/a/pim', '/made'])] })
    const { stdout } = await job.run('check', 'pipeline.yaml')
    expect(stdout.match(/has no field \S+/g)).toEqual(['has no field /a/pim.'])
  })

  test('warns of a path that no worker has matched', async () => {
    const job = jobOf([{ rare: 1 }, ...numbered(5)], { steps: [step(['/rare', '/emial'])], workers: 2 })
    expect((await job.execute()).stderr.match(/the path \S+/g)).toEqual(['the path /emial'])
  })
})

test('outageWhen makes an error, or its cause, an outage', async () => {
  const step = each(
    'if (v.n === 1) throw new Error("own"); if (v.n === 2 && (globalThis.tries = (globalThis.tries ?? 0) + 1) < 4) throw new Error("x", { cause: { reply: { status: 503 } } })',
  )
  const job = jobOf(numbered(4), { steps: [{ ...step, outageWhen: 'error.reply.status === 503' }] })
  expect((await job.execute()).stderr).toContain('its outageWhen matches')
  expect([job.lines().map(({ n }) => n), failures(job)]).toEqual([[0, 2, 3], [[2, 'transform_threw']]])
})

test('a file’s name cannot forge a line of the log', async () => {
  const job = fileJob({ 'in/a\n\x1b[2J\x9bforged.csv': 'a;b,c\n1;2,3\n' }, { source: { format: 'csv' } })
  for (const format of ['json', 'pretty']) {
    const { status, stderr } = await job.start(undefined, { MILLRACE_LOG_FORMAT: format }).done
    expect([status, stderr]).toEqual([2, expect.stringContaining('a\\n\\u001b[2J\\u009bforged.csv')])
    expect(stderr.replaceAll('\n', '')).not.toMatch(/\p{Cc}/u)
  }
})

test('check warns of a table that is used after set-key', async () => {
  const job = fileJob(
    {},
    {
      source: { directory: undefined, topics: ['in'] },
      steps: [{ transformer: 'set-key', params: { field: '/k' } }, each('context.table("t").increment(record.key)')],
      tables: { t: { topic: 'changelog' } },
    },
  )
  expect((await job.run('check', 'pipeline.yaml', '--offline', '--no-types')).stdout).toContain(
    'warning: the step "set-key" changes keys',
  )
})

describe('a record that would end the process', () => {
  test.each([1, 2])('by filling its memory is set aside, with %d workers', async workers => {
    const job = fileJob(
      Object.fromEntries(range(3).map(file => [`in/${file}.jsonl`, jsonLines(numbered(4, 4 * file))])),
      {
        steps: [
          each(
            'for (const kept = []; v.n === 5 && kept.length < 200; ) kept.push(Buffer.alloc(1e7, 1)); await new Promise(done => setTimeout(done, 20))',
          ),
        ],
        resources: { memoryMb: 400 },
        workers,
      },
    )
    await job.run()
    expect(job.lines().map(({ n }) => n)).toEqual(range(12).filter(n => n !== 5))
    expect(job.lines('dead')).toMatchObject([
      { raw: '{"n":5}', code: 'worker_crashed', reason: expect.stringContaining('resources.memoryMb') },
    ])
  })

  test.each(['SIGSEGV', 'SIGKILL'])('by %s is set aside after a few starts', SLOW, async signal => {
    const job = jobOf(numbered(6), {
      steps: [
        each(`v.count = context.table('t').increment('all'); while (v.n === 3) process.kill(process.pid, '${signal}')`),
      ],
      tables: { t: null },
    })
    const statuses = []
    while (statuses.at(-1) !== 0 && statuses.length < 5)
      statuses.push((await job.millrace('run', 'pipeline.yaml')).status)
    expect(statuses).toEqual([null, null, 0])
    expect(job.lines()).toEqual([0, 1, 2, 4, 5].map((n, index) => ({ n, count: index + 1 })))
    expect(job.lines('dead')).toMatchObject([
      { raw: '{"n":3}', code: 'worker_crashed', reason: expect.stringContaining(signal) },
    ])
  })

  test('is not one that was only running whenever the process was killed', SLOW, async () => {
    const job = jobOf(numbered(1), {
      steps: [each('console.error("running in " + process.pid + "."); while (!process.env.FREE);')],
    })
    for (const _ of range(5)) {
      const run = job.start()
      const pid = await run.until(() => /running in (\d+)\./.exec(run.stderr)?.[1])
      await run.kill()
      await run.until(
        () => !existsSync(`/proc/${pid}`) || readFileSync(`/proc/${pid}/status`, 'utf8').includes('zombie'),
      )
    }
    expect((await job.start(undefined, { FREE: '1' }).done).status).toBe(0)
    expect([job.lines(), job.lines('dead')]).toEqual([[{ n: 0 }], []])
  })
})

describe('reset, for a directory,', () => {
  const settings = { steps: [each('v.count = context.table("t").increment("all")')], tables: { t: null } }
  const reset = (job, ...flags) => job.run('reset', 'pipeline.yaml', '--yes', '--to', ...flags)
  const added = async job => {
    const before = job.lines().length
    await job.run()
    return job
      .lines()
      .slice(before)
      .map(({ n, count }) => `${n}:${count}`)
  }

  test('moves the position and clears the state together', async () => {
    const job = fileJob({ 'in/a.jsonl': jsonLines(numbered(2)), 'in/b.jsonl': jsonLines(numbered(1, 2)) }, settings)
    utimesSync(job.path('in/a.jsonl'), new Date('2020-01-01'), new Date('2020-01-01'))
    await job.run()
    await reset(job, 'earliest')
    expect(await added(job)).toEqual(['0:1', '1:2', '2:3'])
    await reset(job, '2021-01-01', '--keep-state')
    expect(await added(job)).toEqual(['2:4'])
    job.write({ 'in/b.jsonl': jsonLines(numbered(2, 2)) })
    await reset(job, 'latest')
    job.write({ 'in/b.jsonl': jsonLines(numbered(3, 2)) })
    expect(await added(job)).toEqual(['4:1'])
  })

  test('changes nothing without consent, or beside a run', async () => {
    const job = jobOf(numbered(2), settings)
    await job.run()
    expect(await job.expectExit(2, 'reset', 'pipeline.yaml', '--to', 'earliest')).toMatchObject({
      stdout: expect.stringMatching(/a\.jsonl +2 rows read +0 rows read[\s\S]*will be emptied: t/),
      stderr: expect.stringContaining('--yes'),
    })
    expect(await added(job)).toEqual([])
    job.write({ 'pipeline.yaml': filePipeline({ ...settings, source: { watch: true } }) })
    await job.start().ready()
    expect((await job.expectExit(2, 'reset', 'pipeline.yaml', '--to', 'latest', '--yes')).stderr).toContain(
      'Stop the pipeline',
    )
  })
})
