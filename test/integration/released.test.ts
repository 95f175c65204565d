/** What earlier releases stored, byte for byte. Each must open whole in every later one. */

import { createHash } from 'node:crypto'
import { describe, expect, test } from 'vitest'
import { each, fileJob, numbered } from '../support/millrace.js'
import { asRecords, noBroker, sharedBroker, TopicJob } from '../support/topic-job.js'

const steps = [each("v.count = context.table('counts').increment('all')")]

test('a version 2 checkpoint, with its table log and a dead letter', async () => {
  const read = '{"n":0}\n{"n":1}\n'
  const hash = createHash('sha256').update(read).digest('hex')
  const log = '[["counts","all","1"]]\n'
  const job = fileJob(
    {
      'in/a.jsonl': `${read}{"n":2}\n`,
      'out/.test.checkpoint': `{"version":2,"id":"0a1b2c3d","files":[["a.jsonl",{"records":2,"bytes":16,"hash":"${hash}","head":{"bytes":16,"hash":"${hash}"},"place":[2,1,2]}]],"replayed":[],"streaks":[["step",1]],"outputs":[],"lastOutputTime":1,"tables":{"generation":0,"bytes":${log.length},"snapshotBytes":0}}`,
      'out/.test.checkpoint.tables-0': log,
      'dead/19700101T000000001Z-0a1b2c3d.jsonl':
        '{"code":"transform_threw","reason":"no","step":"step","source":{"file":"a.jsonl","line":2},"raw":"{\\"n\\":1}","pipeline":"test","time":"2026-01-01T00:00:00.000Z","attempts":1,"version":1}\n',
    },
    { steps, tables: { counts: null } },
  )
  await job.execute()
  await job.run('dlq', 'replay', 'pipeline.yaml')
  expect(job.lines()).toEqual([
    { n: 2, count: 2 },
    { n: 1, count: 3 },
  ])
})

describe.skipIf(noBroker)('on topics', () => {
  const shared = sharedBroker()

  test('version 1 of offset metadata, of a changelog and of a dead letter', async () => {
    const job = await TopicJob.create(shared.client, asRecords(numbered(3)), { steps, topics: { changelog: {} } })
    const headers = {
      'error.code': 'transform_threw',
      'error.reason': 'no',
      'error.step': 'step',
      'source.topic': job.in,
      'source.partition': '0',
      'source.offset': '1',
      'source.timestamp': String(Date.now()),
      pipeline: job.name,
      attempts: '1',
      version: '1',
    }
    await job.client.send(job.changelog, [{ key: 'all', value: '1' }])
    await job.client.send(job.dead, [
      { value: '{"n":1}', headers: Object.entries(headers).map(([name, text]) => [`millrace.${name}`, text]) },
    ])
    await job.client.call('move', {
      group: job.name,
      topic: job.in,
      number: 2,
      metadata: '{"millrace":1,"partitions":1,"streaks":[["step",1]]}',
    })
    await job.execute()
    await job.run('dlq', 'replay', 'pipeline.yaml')
    expect(await job.results()).toEqual([
      { n: 2, count: 2 },
      { n: 1, count: 3 },
    ])
  })
})
