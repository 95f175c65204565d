import { setImmediate as nextTurn } from 'node:timers/promises'
import { describe, expect, test, vi } from 'vitest'
import { renderTable } from '../../src/common/text/table.js'
import { chain, Decimal, defineTransformer, getField, reject, removeField, setField, show, z } from '../../src/index.js'
import { range } from '../support/millrace.js'

const recordsOf = (values, keyOf = () => null) =>
  values.map((value, offset) => ({ key: keyOf(value), value, headers: [], timestamp: 0, origin: { offset } }))

describe('a chain', () => {
  test('maps, filters and expands, and each result keeps its origin', async () => {
    const twice = part => part.flatMap(n => [n, n])
    const { results } = await chain()
      .filter(n => n > 1)
      .map(n => n * 10)
      .transform(twice)
      .run(recordsOf([1, 2]))
    expect(results.map(({ value, origin }) => [value, origin.offset])).toEqual([
      [20, 1],
      [20, 1],
    ])
  })

  test('rejects from inside any of its functions', async () => {
    const unless = (bad, why) => n => (n === bad ? reject(why) : n)
    const { results, errors } = await chain()
      .map(async n => unless(1, 'map')(n))
      .filter(unless(2, 'filter'))
      .flatMap(n => [unless(3, 'flatMap')(n)])
      .reduceByKey(
        () => 'all',
        (sum, n) => sum + unless(5, 'reduce')(n),
      )
      .run(recordsOf([1, 2, 3, 4, 5, 6]))
    expect(errors.map(({ record, reason }) => [record.origin.offset, reason])).toEqual([
      [0, 'map'],
      [1, 'filter'],
      [2, 'flatMap'],
      [4, 'reduce'],
    ])
    expect(results).toEqual([{ key: 'all', value: 10, headers: [], timestamp: 0 }])
  })

  test('runs up to its concurrency at once, and one key’s records in order', async () => {
    const [running, started] = [new Set(), []]
    let most = 0
    const slow = async n => {
      expect([...running].map(other => other % 5)).not.toContain(n % 5)
      started.push(n)
      most = Math.max(most, running.add(n).size)
      for (let turn = 0; turn < (n * 7) % 4; turn++) await nextTurn()
      await nextTurn()
      running.delete(n)
      return n
    }
    const { results } = await chain()
      .map(slow, { concurrency: 3 })
      .run(recordsOf(range(20), n => Buffer.from([n % 5])))
    expect([most, results.map(result => result.value), started.filter(n => n % 5 === 2)]).toEqual([
      3,
      range(20),
      [2, 7, 12, 17],
    ])
  })
})

test('defineTransformer checks params, and fills in their defaults', async () => {
  const Scaled = defineTransformer({
    params: z.object({ by: z.number().default(2) }),
    chain: ({ by }) => chain().map(n => n * by),
  })
  await expect(new Scaled().init({ by: 'x' })).rejects.toThrow('params.by')
  const scaled = new Scaled()
  await scaled.init(undefined)
  expect((await scaled.transform(recordsOf([4]))).results[0].value).toBe(8)
})

test('field paths are JSON Pointers', () => {
  const value = { 'a/b': [{ '~': 1 }, 2] }
  expect([getField(value, '/a~1b/0/~0'), getField(value, '/toString'), getField(value, '/a~1b/length')]).toEqual([
    1,
    undefined,
    undefined,
  ])
  setField(value, '/x/y', 3)
  setField(value, '/a~1b/-', 4)
  removeField(value, '/a~1b/0')
  expect(value).toEqual({ 'a/b': [2, 4], x: { y: 3 } })
  expect(() => getField(value, 'x.y')).toThrow('"/x/y"')
  expect(() => setField(value, '/x/y/z', 1)).toThrow('no object')
})

test('a Decimal’s arithmetic is exact', () => {
  const results = [
    new Decimal('0.1').plus('0.2'),
    new Decimal('1e2').minus('0.01'),
    new Decimal('-1.25').times(3).round(1),
    new Decimal('+.50'),
  ]
  expect(results.map(String)).toEqual(['0.3', '99.99', '-3.8', '0.50'])
})

test('show prints an aligned table in which control characters are spelt out', () => {
  const write = vi.spyOn(process.stdout, 'write').mockReturnValue(true)
  show(recordsOf([{ name: '水車', n: 1n }, { name: '\x1b[2J' }]))
  const [[text]] = write.mock.calls
  write.mockRestore()
  expect(text).toBe('name       n\n─────────  ─\n水車       1\n\\u001b[2J\n')
})

test('a table stays within its width, and names the columns that it left out', () => {
  const lines = renderTable(['a', 'b', 'c', 'd'], [range(4).map(() => 'x'.repeat(50))], 30).split('\n')
  expect(Math.max(...lines.map(line => line.length))).toBeLessThanOrEqual(30)
  expect(lines.at(-1)).toBe('(not shown: c, d)')
})

test('a chain runs at once over keys that hold a bigint', async () => {
  const records = recordsOf([1, 2], n => ({ id: 2n ** 60n + BigInt(n) }))
  const { results } = await chain()
    .map(async n => -n, { concurrency: 2 })
    .run(records)
  expect(results.map(result => result.value)).toEqual([-1, -2])
})

test('a Decimal rounds to tens and hundreds', () => {
  const rounded = [
    ['456.7', -1],
    ['-250', -2],
    ['4', -3],
  ].map(([text, scale]) => String(new Decimal(text).round(scale)))
  expect(rounded).toEqual(['460', '-300', '0'])
})
