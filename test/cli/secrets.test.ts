import { once } from 'node:events'
import { renameSync, rmSync } from 'node:fs'
import { createServer } from 'node:http'
import { describe, expect, onTestFinished, test } from 'vitest'
import { each, fileJob } from '../support/millrace.js'

describe('a secret stays out of dead letters and pages', () => {
  test('when a service’s header cannot be sent, which is an outage', async () => {
    const server = createServer((request, response) => response.end(String(request.headers.key.length)))
    await once(server.listen(0, '127.0.0.1'), 'listening')
    onTestFinished(() => server.close().closeAllConnections())
    const job = fileJob(
      { 'in/a.jsonl': '{}\n', key: 'hush\nhush' },
      {
        services: { api: { url: `http://127.0.0.1:${server.address().port}`, headers: { key: { file: 'key' } } } },
        steps: [each('v.length = await (await context.service("api").fetch("/")).json()')],
      },
    )
    expect((await job.expectExit(2, 'check', 'pipeline.yaml', '--no-types')).stderr).toContain('line break')
    const run = job.start()
    await run.logs('line break')
    rmSync(job.path('key'))
    await run.logs('cannot read the secret file')
    job.write({ 'key.new': 'hush\n' })
    renameSync(job.path('key.new'), job.path('key'))
    expect([(await run.done).status, job.lines(), job.lines('dead')]).toEqual([0, [{ length: 4 }], []])
    expect(run.stderr).not.toContain('hush')
  })

  test('when a worker cannot be replaced', async () => {
    const code = `import { existsSync, writeFileSync } from 'node:fs'
      export default {
        init() { if (existsSync('gone')) throw new Error('hush') },
        transform() { writeFileSync('gone', ''); process.exit() },
      }`
    const run = fileJob({ 'in/a.jsonl': '{}\n' }, { source: { watch: true }, steps: [{ code }] }).start()
    await run.logs('hush')
    for (const path of ['/readyz', '/status.json']) {
      const { text } = await run.get(path)
      expect([text.includes('cannot be replaced'), text.includes('hush')]).toEqual([true, false])
    }
  })
})
