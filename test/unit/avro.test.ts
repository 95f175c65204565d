import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { Decimal } from '../../src/api/decimal.js'
import { inlineReferences } from '../../src/formats/avro/references.js'
import { AvroSchema } from '../../src/formats/avro/schema.js'
import { ByteWriter } from '../../src/model/byte-writer.js'

const schemaOf = definition => new AvroSchema(JSON.stringify(definition))
const record = (name, fields) => ({
  type: 'record',
  name,
  fields: Object.entries(fields).map(([field, type]) => ({ name: field, type })),
})

function encode(schema, value) {
  const out = new ByteWriter()
  schema.encode(value, out)
  return out.view()
}

const decode = (schema, bytes, writer) => schema.decode(bytes, 0, bytes.length, writer)
const again = (definition, value) => decode(schemaOf(definition), encode(schemaOf(definition), value))

test('every long is exact, and a number wherever that is safe', () => {
  const edges = fc.constantFrom(-(2n ** 52n) - 1n, 2n ** 52n, -(2n ** 53n), 2n ** 49n, -(2n ** 48n) - 1n)
  fc.assert(
    fc.property(fc.oneof(edges, fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n })), long => {
      const plain = Number.isSafeInteger(Number(long)) ? Number(long) : long
      expect(again('long', plain)).toBe(plain)
    }),
  )
})

test.each([
  [{ type: 'int', logicalType: 'date' }, '1969-12-31'],
  [{ type: 'int', logicalType: 'time-millis' }, '23:59:59.999'],
  [{ type: 'long', logicalType: 'timestamp-nanos' }, '1969-12-31T23:59:59.999999999Z'],
  [{ type: 'long', logicalType: 'local-timestamp-micros' }, '2024-02-29T01:02:03.000004'],
  [{ type: 'long', logicalType: 'timestamp-millis' }, 2n ** 63n - 1n],
  [{ type: 'fixed', name: 'Id', size: 16, logicalType: 'uuid' }, '00000000-0000-0000-0000-0000000000ff'],
  [{ type: 'fixed', name: 'Price', size: 4, logicalType: 'decimal', precision: 6, scale: 2 }, new Decimal('-1.28')],
  [{ type: 'bytes', logicalType: 'decimal', precision: 40, scale: 1 }, new Decimal('12.8')],
  [{ type: 'map', values: ['null', 'string'] }, JSON.parse('{"__proto__":"é😀","b":null}')],
  [['null', 'int', 'long', 'string'], { long: 5 }],
  [['null', 'int', 'long', 'string'], 'no tag needed'],
  [record('Node', { next: ['null', 'Node'] }), { next: { next: null } }],
])('%j survives unchanged', (definition, value) => {
  expect(again(definition, value)).toEqual(value)
})

test('a result may use the nearest plain forms', () => {
  const fields = {
    at: { type: 'long', logicalType: 'timestamp-millis' },
    price: ['null', { type: 'bytes', logicalType: 'decimal', precision: 5, scale: 2 }],
    raw: 'bytes',
    absent: ['string', 'null'],
  }
  expect(again(record('R', fields), { at: new Date(1), price: 1.5, raw: '/w==' })).toEqual({
    at: '1970-01-01T00:00:00.001Z',
    price: new Decimal('1.50'),
    raw: Buffer.of(255),
    absent: null,
  })
})

describe('a value that breaks its schema is refused with its path', () => {
  const schema = schemaOf(
    record('Order', {
      lines: {
        type: 'array',
        items: [
          'null',
          record('Line', {
            n: 'int',
            price: ['null', { type: 'bytes', logicalType: 'decimal', precision: 4, scale: 2 }],
          }),
        ],
      },
    }),
  )
  test.each([
    [{ lines: [null, { n: 2 ** 31 }] }, '/lines/1/n must be a whole number'],
    [{ lines: [{}] }, '/lines/0/n is missing'],
    [{ lines: [{ n: 1, price: new Decimal('1.234') }] }, '/lines/0/price must be a decimal'],
    [{ lines: [], extra: 1 }, '/extra is not in the schema'],
  ])('%o', (value, reason) => expect(() => encode(schema, value)).toThrow(reason))
})

test('damaged bytes are refused or read, and never exhaust memory', () => {
  const schema = schemaOf(
    record('R', {
      nulls: { type: 'array', items: { type: 'array', items: 'null' } },
      map: { type: 'map', values: 'string' },
      next: ['null', 'R'],
    }),
  )
  expect(() => decode(schema, Buffer.from('feffffff0f', 'hex'))).toThrow('impossible length')
  fc.assert(
    fc.property(fc.uint8Array(), bytes => {
      try {
        expect(JSON.stringify(decode(schema, Buffer.from(bytes))).length).toBeLessThan(1_000_000)
      } catch (error) {
        expect(error.message).toMatch(/Avro payload|union index|UTF-8/)
      }
    }),
  )
})

test('a reader schema promotes, fills in and drops fields', () => {
  const writer = schemaOf(record('R', { n: 'int', big: 'long', old: { type: 'map', values: 'string' } }))
  const reader = schemaOf({
    type: 'record',
    name: 'R',
    fields: [
      { name: 'n', type: 'long' },
      { name: 'big', type: ['null', 'long'] },
      { name: 'note', type: 'string', default: 'none' },
    ],
  })
  expect(decode(reader, encode(writer, { n: 1, big: 2n ** 60n, old: { a: 'b' } }), writer)).toEqual({
    n: 1,
    big: 2n ** 60n,
    note: 'none',
  })
})

test('a referenced type is written in at its first use, under its own namespace', () => {
  const money = { ...record('Money', { unit: { type: 'enum', name: 'Unit', symbols: ['EUR'] } }), namespace: 'shared' }
  const order = {
    ...record('Order', { unit: 'shared.Unit', net: 'shared.Money', gross: 'shared.Money' }),
    namespace: 'shop',
  }
  const value = { unit: 'EUR', net: { unit: 'EUR' }, gross: { unit: 'EUR' } }
  expect(again(inlineReferences(order, [money]), value)).toEqual(value)
})
