import { expect, test } from 'vitest'
import { Registry } from '../../src/formats/registry/client.js'
import { range, uniqueName } from '../support/millrace.js'
import { registryUrl } from '../support/registry.js'
import { noRegistry } from '../support/topic-job.js'

test.skipIf(noRegistry)('workers that race to create a subject all get the same id', async () => {
  const registration = { schema: JSON.stringify({ type: 'record', name: 'Raced', fields: [] }) }
  const workers = range(2).map(() => new Registry({ url: registryUrl, timeoutMs: 30_000 }))
  for (const subject of range(20).map(uniqueName)) {
    const [first, second] = await Promise.all(workers.map(worker => worker.idOf(subject, { registration }, true)))
    expect(second).toBe(first)
  }
})
