import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { chromium } from 'playwright-core'
import { describe, expect, onTestFinished, test } from 'vitest'
import { hasCommand } from '../support/java.js'
import { each, numbered, Process, ROOT, range, SLOW, uniqueName } from '../support/millrace.js'
import { asRecords, noBroker, SERVICE, sharedBroker, TopicJob } from '../support/topic-job.js'
import { freePort } from '../support/wait.js'

async function newPage() {
  const executablePath = execFileSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).trim()
  const browser = await chromium.launch({ executablePath })
  onTestFinished(() => browser.close())
  return browser.newPage()
}

describe.skipIf(noBroker)('a running service', () => {
  const shared = sharedBroker()
  const two = { in: { partitions: 2 } }
  const alternating = values => values.map((value, index) => ({ value, partition: index % 2 }))
  const create = (values, settings) =>
    TopicJob.create(shared.client, alternating(values), { source: SERVICE, topics: two, ...settings })

  test('counts each record once, over all workers, however often it was tried', async () => {
    const body =
      'const m = context.metrics; m.counter("seen_total").inc(); m.histogram("size").observe(2); m.gauge("level").set(7); if (v.n === 77) throw new Error("bad")'
    const job = await create(numbered(200), { steps: [each(body)], workers: 2 })
    const run = job.start()
    const wanted = {
      millrace_records_in_total: 200,
      millrace_records_out_total: 199,
      millrace_dead_letters_total: 1,
      millrace_step_records_total: 200,
      millrace_consumer_lag: 0,
      seen_total: 199,
      size_sum: 398,
      level: 7,
    }
    await run.until(
      async () =>
        (await run.metric('millrace_records_in_total')) === 200 && (await run.metric('millrace_consumer_lag')) === 0,
    )
    for (const [name, value] of Object.entries(wanted))
      expect(await run.metric(name, `pipeline="${job.name}"`), name).toBe(value)
    expect((await run.kill('SIGTERM')).status).toBe(0)
  })

  test.each([
    ['an outage', 'Object.assign(new Error(), { retryable: true })', /waiting at \S+-1 at offset 0/, 0],
    ['the brake', 'new Error("broken")', /stopped at \S+-1 at offset 1: .*stopAfter/, 2],
  ])('%s pauses only its partition, whose lag keeps rising', async (_, error, reason, dead) => {
    const job = await create(numbered(10), {
      steps: [each(`if (record.origin.partition === 1) throw ${error}`)],
      deadLetter: { stopAfter: 2 },
    })
    const run = job.start()
    await run.until(async () => reason.test((await run.get('/readyz')).text))
    await job.client.send(job.in, alternating(numbered(10, 10)))
    await run.until(
      async () =>
        (await job.results()).length === 10 &&
        (await run.metric('millrace_consumer_lag', 'partition="1"')) === 10 - dead,
    )
    expect([
      (await run.get('/readyz')).status,
      (await run.get('/healthz')).status,
      (await job.failures()).length,
    ]).toEqual([503, 200, dead])
  })

  test('drops the lag of a revoked partition, and takes it back at once when the other replica stops', async () => {
    const job = await create(numbered(2), { kafka: { sessionTimeoutMs: 600_000 } })
    const first = job.start(undefined, { MILLRACE_INSTANCE_ID: 'first' })
    const owned = async count =>
      (await first.get('/metrics')).text.match(/^millrace_consumer_lag\{/gm)?.length === count
    await first.until(() => owned(2))
    const second = job.start(undefined, { MILLRACE_INSTANCE_ID: 'second' })
    await first.until(() => owned(1))
    expect((await second.kill('SIGTERM')).status).toBe(0)
    await first.until(() => owned(2))
  })

  test('holds no more input than its budget, however slow the steps', SLOW, async () => {
    const job = await create([], {
      steps: [each('await new Promise(() => console.log("stuck"))')],
      resources: { fetchBudgetMb: 4 },
      batch: { timeoutMs: 600_000 },
    })
    await job.client.send(
      job.in,
      asRecords(
        range(100)
          .map(() => 'x'.repeat(10_000))
          .map(JSON.stringify),
      ),
      {},
      150,
    )
    const run = job.start()
    await run.logs('stuck')
    await run.until(
      async () =>
        (await run.metric('millrace_consumer_lag')) === 15_000 &&
        Date.now() / 1000 - (await run.metric('process_start_time_seconds')) > 5,
    )
    expect(await run.metric('nodejs_external_memory_bytes')).toBeLessThan(40e6)
  })

  test.skipIf(!hasCommand('chromium'))(
    'has a status page that draws the pipeline, and shows no record or secret',
    SLOW,
    async () => {
      const steps = [
        {
          name: 'split',
          route: [
            { when: 'value.card === "4111-secret"', steps: [each('throw new Error(v.card)', '<b>step</b>')] },
            { steps: [{ name: 'rest', set: { '/token': 'param-secret' } }] },
          ],
        },
      ]
      const job = await create([...numbered(4), { card: '4111-secret' }], { steps })
      const run = job.start()
      const page = await newPage()
      const [requests, errors] = [[], []]
      page
        .on('request', request => requests.push(new URL(request.url()).hostname))
        .on('pageerror', error => errors.push(error))
      await page.goto(await run.url('/'))
      await page.locator('#dead tr', { hasText: '<b>step</b>transform_threw1' }).waitFor()
      await job.send(numbered(3))
      await page.locator('.node', { hasText: 'rest7 in7 out' }).waitFor()
      expect([
        await page.locator('#lags meter').count(),
        await page.locator('#chart polyline').count(),
        await page.locator('#state').textContent(),
      ]).toEqual([2, 2, 'ready'])
      expect([new Set(requests), errors]).toEqual([new Set(['127.0.0.1']), []])
      expect((await run.get('/status.json')).text + (await run.get('/metrics')).text + run.stderr).not.toContain(
        'secret',
      )
    },
  )

  test.skipIf(!hasCommand('chromium'))('draws each side of a join with its own count', SLOW, async () => {
    const other = await shared.client.create(uniqueName())
    const at = (...seconds) => seconds.map(each => ({ k: 1, at: 1_700_000_000_000 + each * 1000 }))
    await shared.client.send(other, asRecords(at(100, 100, 100)))
    const time = { field: '/at' }
    const job = await TopicJob.create(shared.client, asRecords(at(100, 100, 100, 1)), {
      source: { ...SERVICE, time },
      sources: { other: { topics: [other], time } },
      steps: [
        { name: 'real', filter: 'value.k' },
        { name: 'pairs', join: { with: 'other', by: 'value.k', within: '1s' } },
      ],
    })
    const page = await newPage()
    await page.goto(await job.start().url('/'))
    await page.locator('.node', { hasText: 'pairs7 in1 late6 stored' }).waitFor()
    expect(await page.locator('.fork.first .node').allTextContents()).toEqual([
      `source${job.in}4 in`,
      'filterreal4 in4 out',
      `source other${other}3 in`,
    ])
  })

  test.skipIf(!hasCommand('prometheus'))(
    'gives data for every dashboard query, through a real Prometheus',
    SLOW,
    async () => {
      const job = await create([], {
        steps: [
          { ...each('if (v.n === 0) throw new Error()'), retry: { after: ['0s'] } },
          { name: 'counts', window: { size: '1ms', aggregate: { count: 'count' } } },
        ],
      })
      const run = job.start()
      const port = await freePort()
      const targets = [new URL(await run.url('/')).host]
      job.write({
        'prometheus.yml': {
          global: { scrape_interval: '500ms' },
          scrape_configs: [{ job_name: 'millrace', static_configs: [{ targets }] }],
        },
      })
      new Process(
        'prometheus',
        ['--config.file=prometheus.yml', '--storage.tsdb.path=data', `--web.listen-address=127.0.0.1:${port}`],
        { cwd: job.root },
      )
      const { panels } = JSON.parse(readFileSync(`${ROOT}deploy/grafana/dashboard.json`, 'utf8'))
      const unanswered = new Set(
        panels.flatMap(panel =>
          panel.targets.map(({ expr }) => expr.replaceAll('$pipeline', job.name).replace(/\$__\w+/g, '1m')),
        ),
      )
      expect(unanswered.size).toBeGreaterThan(20)
      await run.until(async () => {
        await job.send(numbered(3))
        for (const query of unanswered) {
          const { data } = await (
            await fetch(`http://127.0.0.1:${port}/api/v1/query?${new URLSearchParams({ query })}`)
          ).json()
          if (data.result.some(({ value }) => Number.isFinite(Number(value[1])))) unanswered.delete(query)
        }
        if (unanswered.size > 0) throw new Error([...unanswered].join('\n'))
        return true
      })
    },
  )
})
