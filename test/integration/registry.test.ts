import { expect, onTestFinished, test } from 'vitest'
import { Outage } from '../../src/common/errors.js'
import { Registry } from '../../src/formats/registry/client.js'
import { hasJava } from '../support/java.js'
import { range, SLOW, uniqueName } from '../support/millrace.js'
import { findRegistry } from '../support/servers.js'

test.skipIf(!hasJava())('workers that race to create a subject all get the same id', SLOW, async () => {
  // Tests that share a registry with this race can fail, so it has its own.
  const { url, stop } = await findRegistry({})
  onTestFinished(stop)
  const registration = { schema: JSON.stringify({ type: 'record', name: 'Raced', fields: [] }) }
  const workers = range(2).map(() => new Registry({ url, timeoutMs: 30_000 }))
  // The server may also answer a race with HTTP 500, which a pipeline waits out. Only a refusal would end it.
  const idOf = (worker, subject, tries = 5) =>
    worker.idOf(subject, { registration }, true).catch(error => {
      if (error instanceof Outage && tries > 0) return idOf(worker, subject, tries - 1)
      throw error
    })
  for (const subject of range(20).map(uniqueName)) {
    const [first, second] = await Promise.all(workers.map(worker => idOf(worker, subject)))
    expect(second).toBe(first)
  }
})
