import { symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { fileJob, jsonLines, numbered, ROOT, SLOW } from '../support/millrace.js'
import { hasPostgres, LocalPostgres } from '../support/postgres.js'

/** Neither listens for `error`. The pool takes a new connection for each query, as a busy one does now and then. */
const CLIENTS = {
  pool: 'database = new pg.Pool({ connectionString: process.env.DATABASE, maxUses: 1 })',
  client: 'database = new pg.Client(process.env.DATABASE); await database.connect()',
}

/** Record 1 divides by zero. Record 2 keeps querying until the file `go` exists. */
const stepWith = open => `
import { existsSync } from 'node:fs'
import pg from 'pg'
let database
export default {
  async init() { ${open} },
  async transform(records) {
    for (const { value: { n } } of records) {
      await database.query('select 1 / ($1::int - 1)', [n])
      if (n === 2) console.log('holding')
      while (n === 2 && !existsSync('go')) await database.query('select pg_sleep(0.05)')
    }
    return { results: records }
  },
}`

describe.skipIf(!hasPostgres)('a step that uses PostgreSQL', SLOW, () => {
  let postgres
  beforeAll(async () => {
    postgres = await LocalPostgres.create()
    await postgres.start()
  })
  afterAll(() => postgres.remove())

  test.each(['smart', 'fast', 'immediate'])(
    'outlasts a stop in %s mode, and only a bad record is a dead letter',
    async mode => {
      const runs = Object.entries(CLIENTS).map(([kind, open]) => {
        const job = fileJob(
          { 'in/a.jsonl': jsonLines(numbered(4)), 'step.js': stepWith(open) },
          { steps: [{ transformer: './step.js' }], batch: { maxRecords: 1, timeoutMs: 600_000 } },
        )
        symlinkSync(join(ROOT, 'node_modules'), job.path('node_modules'))
        return { kind, job, run: job.start(undefined, { DATABASE: postgres.url }) }
      })
      for (const { run } of runs) await run.logs('holding')
      const stopped = postgres.stop(mode)
      for (const { kind, job, run } of runs) {
        // A smart stop refuses new connections, but serves an open one until it leaves.
        if (mode !== 'smart' || kind === 'pool') await run.logs('outage')
        job.write({ go: '' })
      }
      await stopped
      await postgres.start()
      for (const { job, run } of runs) {
        const { status, stderr } = await run.done
        expect([status, job.lines().map(({ n }) => n)], stderr).toEqual([0, [0, 2, 3]])
        expect(job.lines('dead').map(letter => JSON.stringify(letter))).toEqual([
          expect.stringContaining('division by zero'),
        ])
      }
    },
  )
})
