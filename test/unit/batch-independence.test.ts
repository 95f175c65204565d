import fc from 'fast-check'
import { expect, test } from 'vitest'
import { planOf, runInMemory } from '../support/in-memory.js'
import { each } from '../support/millrace.js'

const table = fc.constantFrom('a', 'b').map(name => `context.table('${name}')`)
const key = fc.constantFrom('v.k', "'all'", "v.k + '.' + (v.n % 2)")
const residue = fc.integer({ min: 2, max: 6 })

/** Statements that note what they have seen in the record. `refuse` is how the step at hand rejects one. */
const statement = refuse =>
  fc.oneof(
    fc.tuple(table, key).map(([t, k]) => `v.seen.push(${t}.increment(${k}))`),
    fc.tuple(table, key).map(([t, k]) => `v.seen.push(${t}.get(${k}) ?? null)`),
    fc.tuple(table, key).map(([t, k]) => `${t}.put(${k}, v.n)`),
    fc.tuple(table, key, residue).map(([t, k, m]) => `if (v.n % ${m} === 0) ${t}.delete(${k})`),
    table.map(t => `v.seen.push([...${t}.scan()].join())`),
    fc.tuple(table, key, residue).map(([t, k, m]) => `if (${t}.increment(${k}) % ${m} === 0) ${refuse}`),
    residue.map(m => `if (v.n % ${m} === 1) ${refuse}`),
    residue.map(m => `if (v.n % (2 * ${m}) === 3) throw new Error('no')`),
    residue.map(m => `if (v.n % (3 * ${m}) === 2) v.unwritable = NaN`),
  )
const body = refuse => fc.array(statement(refuse), { minLength: 1, maxLength: 3 }).map(list => list.join('\n'))

const moduleStep = body("{ errors.push({ record, reason: 'no' }); continue }").map(text => ({
  code: `export default (records, context) => { const errors = []; for (const record of records) { const v = record.value\n${text} }\nreturn { results: records, errors } }`,
}))
const chainStep = fc.array(body("reject('no')"), { minLength: 1, maxLength: 2 }).map(texts => ({
  code: `export default chain()${texts.map(text => `.map((v, _, context) => { ${text}\nreturn v })`).join('')}`,
}))
const filterStep = residue.map(m => ({ filter: `value.n % ${m} !== 0 || reject('no')` }))
const plainStep = fc.oneof(moduleStep, chainStep, filterStep)
const routeStep = fc
  .tuple(plainStep, plainStep)
  .map(([one, other]) => ({ route: [{ when: 'value.n % 3 === 0', steps: [one] }, { steps: [other] }] }))

const steps = fc.array(fc.oneof(plainStep, plainStep, routeStep), { minLength: 2, maxLength: 4 })
const keys = fc.array(fc.constantFrom('x', 'y', 'z', 'w'), { minLength: 8, maxLength: 30 })

test('with tables and failing records, any batch size and worker count give what batch size 1 gives', async () => {
  const sizes = fc.tuple(fc.integer({ min: 2, max: 30 }), fc.integer({ min: 1, max: 2 }))
  await fc.assert(
    fc.asyncProperty(steps, fc.tuple(keys, keys), sizes, async (steps, lists, [maxRecords, workers]) => {
      const plan = await planOf({ steps, tables: { a: null, b: null } })
      const partitions = lists.map((list, partition) => list.map((k, n) => ({ partition, n, k, seen: [] })))
      const outcome = async (maxRecords, workers) => {
        const settings = { ...plan.settings, batch: { ...plan.settings.batch, maxRecords } }
        const { out, dead, tables } = await runInMemory({ ...plan, workers, settings }, partitions)
        return {
          out: out.toSorted((a, b) => a.partition - b.partition),
          dead: dead
            .map(({ source, step, code }) => [source.partition, source.offset, step, code])
            .sort((a, b) => a[0] - b[0]),
          tables,
        }
      }
      expect(await outcome(maxRecords, workers)).toEqual(await outcome(1, 1))
    }),
    { numRuns: Math.ceil(fc.readConfigureGlobal().numRuns / 40), endOnFailure: true },
  )
})

test('a scan that stops early does not look at every uncommitted key', async () => {
  // Every way to compare two keys goes through one of these.
  const scan = `const ways = [[String.prototype, 'charCodeAt'], [String.prototype, 'startsWith'], [Buffer, 'compare']]
    const originals = ways.map(([owner, name]) => owner[name])
    v.looks = 0
    ways.forEach(([owner, name], way) => (owner[name] = function (...args) { v.looks++; return originals[way].apply(this, args) }))
    context.table('a').put('k' + v.n, 1)
    for (const [key] of context.table('a').scan()) { v.first = key; break }
    ways.forEach(([owner, name], way) => (owner[name] = originals[way]))`
  const plan = await planOf({ steps: [each(scan)], tables: { a: null } })
  const { out } = await runInMemory(plan, [Array.from({ length: 2000 }, (_, n) => ({ n }))])
  expect(out.at(-1).first).toBe('k0')
  expect(out.at(-1).looks).toBeGreaterThan(0)
  expect(out.at(-1).looks).toBeLessThan(500)
})
