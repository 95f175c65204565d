import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { parquetReadObjects } from 'hyparquet'
import { parquetWriteBuffer } from 'hyparquet-writer'
import { afterAll, expect, test } from 'vitest'
import { Decimal } from '../../src/api/decimal.js'
import { ByteWriter } from '../../src/common/bytes/byte-writer.js'
import { BadData } from '../../src/common/errors.js'
import { JsonSchema } from '../../src/formats/json-schema/schema.js'
import { readParquet } from '../../src/formats/parquet/read.js'
import { finishParquet, parquetEncoder } from '../../src/formats/parquet/write.js'
import { timeType } from '../../src/formats/types/logical.js'
import { Mismatch } from '../../src/formats/types/mismatch.js'
import { xmlEncoder } from '../../src/formats/xml/write.js'
import { avroOfConnect, revive, withLogicalTypes } from '../../src/steps/debezium/connect.js'

const directory = mkdtempSync(join(tmpdir(), 'millrace-edges-'))
const at = name => join(directory, name)
afterAll(() => rmSync(directory, { recursive: true }))

async function written(row, type?) {
  const out = new ByteWriter()
  const schema = type && { origin: 'input', valueType: { kind: 'record', fields: [{ name: 'a', type }] } }
  const section = parquetEncoder().encode(row, schema, out)
  writeFileSync(at('rows'), `${section ? section.header : ''}${out.view()}`)
  await finishParquet(at('rows'), at('out.part'), { compression: 'none', inFolders: [] })
  const file = new Uint8Array(readFileSync(at('out.part'))).buffer
  return (await parquetReadObjects({ file, parsers: { timestampFromNanoseconds: BigInt } as never }))[0].a
}

test('Parquet: a row that would keep its file from being finished is written, or refused at once', async () => {
  const nanos = { kind: 'timestamp', digits: 9, zoned: true }
  for (const a of [2n ** 63n - 1n, 2n ** 63n - 2n, 1n - 2n ** 63n, -9_223_372_036_000_000_000n])
    expect(await written({ a }, nanos)).toBe(a)
  for (const a of [-(2n ** 63n), 2n - 2n ** 63n, 2n ** 63n, true, Buffer.of(1)])
    await expect(written({ a }, nanos)).rejects.toThrow(BadData)
  await expect(written({ a: ['\ud800', 1] })).rejects.toThrow('/a/0 has half of a surrogate pair')
  await expect(written({ a: ['\ud800'] }, { kind: 'any' })).rejects.toThrow('/a has half')
  expect(await written({ a: ['\\ud800', 1] })).toEqual(['\\ud800', 1])
  await expect(written({ a: 1, toJSON: () => ({}) })).rejects.toThrow(BadData)
  expect(await written({ a: '0.001' }, { kind: 'decimal', precision: 2, scale: 3 })).toBe('0.001')
  expect(await written({ a: new Decimal('1e-999999') })).toBeDefined()
  expect(await written({ a: JSON.parse(`${'['.repeat(40)}1${']'.repeat(40)}`) })).toHaveLength(1)
})

test('Parquet: a nested field is not renamed or changed in silence', async () => {
  const remarksOn = async (...names) => {
    const schema = [
      { name: 'root', num_children: 1 },
      { name: 'a', num_children: names.length, repetition_type: 'REQUIRED' },
      ...names.map(name => ({ name, type: 'INT32', repetition_type: 'REQUIRED' })),
    ]
    const file = parquetWriteBuffer({ schema: schema as never, columnData: [{ name: 'a', data: [] }] })
    writeFileSync(at('in.parquet'), Buffer.from(file))
    const remarks: string[] = []
    await readParquet({ path: at('in.parquet'), columns: [], scratch: at('scratch') }, remarks).next()
    return remarks.join()
  }
  expect(await remarksOn('b', 'B')).toContain('It is read as "B_1"')
  await expect(remarksOn('__proto__')).rejects.toThrow('a nested field named "__proto__"')
})

function jsonSchema(main, others = {}) {
  mkdirSync(at('sub'), { recursive: true })
  for (const [name, schema] of Object.entries({ 'main.json': main, ...others }))
    writeFileSync(at(name), JSON.stringify(schema))
  return JsonSchema.fromFile(JSON.stringify(main), at('main.json'))
}

test('JSON Schema: patterns, multiples and the neighbours of a $ref are judged as elsewhere', () => {
  expect(jsonSchema({ pattern: '^\\p{L}\\-\\_$' }).check('é-_')).toBe('"é-_"')
  expect(jsonSchema({ pattern: '^[\\w-.]+$' }).check('a-.')).toBe('"a-."')
  expect(jsonSchema({ multipleOf: 0.01 }).check(123456789.07)).toBe('123456789.07')
  expect(() => jsonSchema({ multipleOf: 1 }).check(1.0000000001)).toThrow('must be a multiple of 1')
  const beside = { $ref: '#/definitions/a', maximum: 1, definitions: { a: { minimum: 0 } } }
  const seventh = jsonSchema({ $schema: 'http://json-schema.org/draft-07/schema#', ...beside })
  expect(seventh.check(5)).toBe('5')
  expect(() => seventh.check(-1)).toThrow('must be >= 0')
})

test('JSON Schema: a $ref starts from the file that makes it, and may lead back', () => {
  const refers = (...names) => ({ type: 'object', properties: { a: { allOf: names.map($ref => ({ $ref })) } } })
  const inner = { 'sub/one.json': refers('two.json'), 'sub/two.json': { type: 'string' } }
  expect(() => jsonSchema(refers('sub/one.json'), inner).check({ a: { a: 1 } })).toThrow('/a/a must be string')
  expect(() => jsonSchema(refers('sub/one.json', 'two.json'), { ...inner, 'two.json': {} })).toThrow(
    'two different files',
  )
  const circle = jsonSchema(
    { $id: 'main.json', ...refers('back.json') },
    { 'back.json': { $id: 'back.json', ...refers('main.json') } },
  )
  expect(() => circle.check({ a: { a: 1 } })).toThrow('/a/a must be object')
})

test('XML: what no parser would read is refused', () => {
  for (const value of [{ µg: 1 }, { at: new Date(Number.NaN) }])
    expect(() => xmlEncoder({}, false).encode(value, undefined, new ByteWriter())).toThrow(BadData)
})

test('change events: a negative scale leaves room for its zeros, and a broken schema is bad data', () => {
  const rowOf = column => withLogicalTypes(avroOfConnect({ type: 'struct', fields: [{ field: 'a', ...column }] }))
  const parameters = { scale: '-2', 'connect.decimal.precision': '3' }
  const row = rowOf({ type: 'bytes', name: 'org.apache.kafka.connect.data.Decimal', parameters })
  expect(() => row.check(revive(row.type, { a: 'A+c=' }))).not.toThrow()
  expect(() => rowOf({ type: 'array' })).toThrow(BadData)
  expect(() => revive(rowOf({ type: 'int32', name: 'io.debezium.time.Date' }).type, { a: 1.5 })).toThrow(
    expect.any(Mismatch),
  )
})

test('a time with a fraction needs its seconds', () => {
  expect(['08:00', '08:00:00.5', '08:00.5'].map(timeType(3).toWire)).toEqual([28_800_000, 28_800_500, undefined])
})
