import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { Decimal } from '../../src/api/decimal.js'
import { ByteWriter } from '../../src/common/bytes/byte-writer.js'
import { avro } from '../../src/formats/avro/format.js'
import { inlineReferences } from '../../src/formats/avro/references.js'
import { AvroSchema } from '../../src/formats/avro/schema.js'
import { parquet } from '../../src/formats/parquet/format.js'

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
  [{ type: 'bytes', logicalType: 'decimal', precision: '9', scale: '2' }, Buffer.of(1)],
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

test.each(['Row', 'Row2'])(
  'a record named %s matches a reader’s record of another name only in Parquet',
  async name => {
    const [writer, reader] = [name, 'Order'].map(each => schemaOf(record(each, { id: 'int' })))
    const bytes = encode(writer, { id: 1 })
    const read = async format =>
      (await format.decoder({}, reader)).decode(bytes, 0, bytes.length, { schema: writer.text })
    expect(await read(parquet)).toEqual({ id: 1 })
    await expect(read(avro)).rejects.toThrow(`was written as ${name}`)
    expect(() => decode(reader, bytes, writer)).toThrow(`was written as ${name}`)
  },
)

test('a referenced type is written in at its first use, under its own namespace', () => {
  const money = { ...record('Money', { unit: { type: 'enum', name: 'Unit', symbols: ['EUR'] } }), namespace: 'shared' }
  const order = {
    ...record('Order', { unit: 'shared.Unit', net: 'shared.Money', gross: 'shared.Money' }),
    namespace: 'shop',
  }
  const value = { unit: 'EUR', net: { unit: 'EUR' }, gross: { unit: 'EUR' } }
  expect(again(inlineReferences(order, [money]), value)).toEqual(value)
})

describe('a reader schema', () => {
  const decimal = (precision, scale) => ({ type: 'bytes', logicalType: 'decimal', precision, scale })
  const time = unit => ({ type: 'long', logicalType: `timestamp-${unit}` })
  const colours = (symbols, more) => ({ type: 'enum', name: 'Colour', symbols, ...more })
  const list = (name, n, more) => ({ ...record(name, { n, next: ['null', name] }), ...more })
  function resolve(written, value, read) {
    const [writer, reader] = [written, read].map(f => schemaOf(record('R', { f })))
    return decode(reader, encode(writer, { f: value }), writer).f
  }

  test.each([
    [decimal(10, 2), '12.34', decimal(12, 4), new Decimal('12.3400')],
    [time('millis'), '2024-01-31T08:00:00.001Z', ['null', time('micros')], '2024-01-31T08:00:00.001000Z'],
    [
      { type: 'int', logicalType: 'time-millis' },
      '08:00:00',
      { type: 'long', logicalType: 'time-micros' },
      '08:00:00.000000',
    ],
    [time('millis'), 5, 'long', 5],
    ['long', 5_000_000_000, 'double', 5e9],
    ['long', 2n ** 53n + 1n, ['double', 'long'], { long: 2n ** 53n + 1n }],
    [['null', 'string'], 'a', 'bytes', Buffer.from('a')],
    [
      { type: 'map', values: { type: 'array', items: 'bytes' } },
      { k: ['YQ=='] },
      { type: 'map', values: { type: 'array', items: 'string' } },
      { k: ['a'] },
    ],
    [colours(['RED', 'BLUE']), 'RED', colours(['RED']), 'RED'],
    [colours(['RED', 'BLUE']), 'BLUE', colours(['RED', 'OTHER'], { default: 'OTHER' }), 'OTHER'],
    [
      list('Old', 'int'),
      { n: 1, next: { n: 2 } },
      list('New', 'long', { aliases: ['Old'] }),
      { n: 1, next: { n: 2, next: null } },
    ],
    [
      record('a.P', { old: 'int' }),
      { old: 1 },
      { type: 'record', name: 'b.P', fields: [{ name: 'n', type: 'int', aliases: ['old'] }] },
      { n: 1 },
    ],
  ])('keeps the meaning of a value: %#', (written, value, read, expected) =>
    expect(resolve(written, value, read)).toEqual(expected),
  )

  test('does not read a field that it drops, and gives each record its own default', () => {
    const writer = schemaOf(record('R', { text: 'string' }))
    const reader = schemaOf({ type: 'record', name: 'R', fields: [{ name: 'b', type: 'bytes', default: 'a' }] })
    decode(reader, Buffer.of(2, 0xe9), writer).b.fill(0)
    expect(decode(reader, Buffer.of(2, 0xe9), writer)).toEqual({ b: Buffer.from('a') })
  })

  test.each([
    [decimal(10, 2), '12.34', decimal(10, 1), '/f must be a decimal'],
    [time('micros'), '2024-01-31T08:00:00.000001Z', time('millis'), '/f must be a time'],
    [time('millis'), 2n ** 62n, time('micros'), '/f must be a time'],
    [{ type: 'int', logicalType: 'date' }, '2024-01-31', time('millis'), 'written as a date'],
    [['null', 'string'], null, 'string', '/f was written as null'],
    ['long', 1, 'int', '/f was written as long'],
    [colours(['RED', 'BLUE']), 'BLUE', colours(['RED']), '/f has a symbol'],
    [record('P', {}), {}, record('P', { n: 'int' }), '/f/n is missing'],
  ])('refuses a value that it would change: %#', (written, value, read, reason) =>
    expect(() => resolve(written, value, read)).toThrow(reason),
  )
})

test.each([
  [['double', 'long'], 2n ** 53n + 1n, { long: 2n ** 53n + 1n }],
  [['float', 'int'], 16_777_217, { int: 16_777_217 }],
  [['float', 'double'], 0.1, { double: 0.1 }],
  [['float', 'double'], 0.5, { float: 0.5 }],
  [['null', 'float'], 0.123456789, 0.12345679],
])('the union %j rounds a number only if it must', (definition, value, expected) =>
  expect(again(definition, value)).toEqual(expected),
)

describe('a default', () => {
  const withDefault = (type, json) =>
    new AvroSchema(
      `{"type":"record","name":"R","fields":[{"name":"f","type":${JSON.stringify(type)},"default":${json}}]}`,
    )

  test.each([
    [['null', 'string'], '"n/a"', 'n/a'],
    [['string', 'null'], 'null', null],
    ['long', '9223372036854775807', 2n ** 63n - 1n],
    ['long', '1e18', 10n ** 18n],
    ['bytes', '"\\u00ff"', Buffer.of(255)],
    [{ type: 'map', values: { type: 'array', items: 'double' } }, '{"a":[1]}', { a: [1] }],
    [{ type: 'record', name: 'P', fields: [{ name: 'n', type: 'int', default: 3 }] }, '{}', { n: 3 }],
  ])('of %j fills a missing field', (type, json, f) => {
    const schema = withDefault(type, json)
    expect([decode(schema, encode(schema, {})), schema.unfitDefault]).toEqual([{ f }, undefined])
  })

  test('that does not fit is named, and leaves its schema usable', () => {
    const schema = withDefault('string', 'null')
    expect([decode(schema, encode(schema, { f: 'a' })), schema.flaw]).toEqual([
      { f: 'a' },
      expect.stringContaining('"f"'),
    ])
  })
})

describe('a schema that Java reads', () => {
  const suit = { type: 'enum', name: 'Suit', symbols: ['a-b', 'é', 'constructor'] }
  test.each([
    ['odd names', { ...record('9 lives', { 'a-b': 'int' }), namespace: 'x-y..z', aliases: ['a b'] }, { 'a-b': 1 }],
    [
      'fields named as numbers',
      {
        ...record('R', {}),
        fields: [
          { name: 'z', type: 'string' },
          { name: '1', type: 'int' },
        ],
      },
      { z: 'a', 1: 2 },
    ],
    ['a field named __proto__', record('R', { ['__proto__']: 'int' }), JSON.parse('{"__proto__":1}')],
    ['a name inside an object', record('R', { a: suit, b: { type: 'Suit' } }), { a: 'a-b', b: 'constructor' }],
    ['a name before its definition', record('R', { a: 'Suit', b: suit }), { a: 'é', b: 'é' }],
    ['a name outside the namespace', record('n.R', { a: { ...suit, namespace: '' }, b: 'Suit' }), { a: 'é', b: 'é' }],
    ['a null namespace', { ...record('R', { a: suit, b: '.Suit' }), namespace: null }, { a: 'é', b: 'é' }],
    [
      'empty types',
      record('toString', { a: { type: 'fixed', name: 'F', size: 0 }, b: { type: 'array', items: [] } }),
      { a: Buffer.of(), b: [] },
    ],
  ])('may have %s', (_, definition, value) =>
    expect(Object.entries(again(definition, value))).toEqual(Object.entries(value)),
  )

  test('may have comments, and a float default as text', () => {
    const schema = new AvroSchema(`/* a "note" */ {"type":"record","name":"R","doc":"http://a/*b*/", // why
      "fields":[{"name":"a","type":"float","default":"NaN"},{"name":"b","type":"double","default":"-Infinity"}]}`)
    expect(decode(schema, encode(schema, {}))).toEqual({ a: Number.NaN, b: Number.NEGATIVE_INFINITY })
    expect([schema.unfitDefault, JSON.parse(schema.registration.schema).doc]).toEqual([undefined, 'http://a/*b*/'])
  })
})

test.each([
  [record('R', { a: 'Missing' }), 'no type named "Missing"'],
  [record('R', { a: record('R', {}) }), '"R" is defined twice'],
  [['int', 'int'], 'the branch "int" twice'],
  [{ type: 'record', name: 'R' }, 'needs "fields"'],
  [{ type: 'array' }, 'needs "items"'],
  [{ type: 'enum', name: 'E' }, 'needs "symbols"'],
  [{ type: 'fixed', size: 1 }, 'needs a "name"'],
])('%j is refused with its fault', (definition, reason) => expect(() => schemaOf(definition)).toThrow(reason))

test('high enum indexes do not count as lengths', () => {
  const symbols = Array.from({ length: 900 }, (_, n) => `S${n}`)
  const value = new Array(2000).fill('S899')
  expect(again({ type: 'array', items: { type: 'enum', name: 'E', symbols } }, value)).toEqual(value)
})

test('a float has its shortest digits, and is written back with the same bits', () => {
  const schema = schemaOf('float')
  const shortest = float =>
    [1, 2, 3, 4, 5, 6, 7, 8, 9].find(digits => Math.fround(+float.toPrecision(digits)) === float)
  fc.assert(
    fc.property(fc.uint8Array({ minLength: 4, maxLength: 4 }), bits => {
      const bytes = Buffer.from(bits)
      fc.pre(Number.isFinite(bytes.readFloatLE()))
      const value = decode(schema, bytes)
      expect([encode(schema, value), +value.toPrecision(shortest(bytes.readFloatLE())) + 0]).toEqual([bytes, value + 0])
    }),
    { numRuns: 3000 },
  )
  expect([0.07, 1e-45, 3.4028235e38, -0].map(n => again('float', n))).toEqual([0.07, 1e-45, 3.4028235e38, -0])
})

test.each([
  ['float', -4e38, 'range of a float'],
  ['float', 1e-60, 'range of a float'],
  ['double', new Decimal('2e308'), 'range of a double'],
  ['double', new Decimal('1e-400'), 'range of a double'],
  ['long', 1e19, 'whole number'],
  ['long', 2 ** 60, 'whole number'],
  ['string', 'a\ud800', 'surrogate'],
  [{ type: 'long', logicalType: 'time-micros' }, '24:00', 'must be a time'],
  [{ type: 'bytes', logicalType: 'decimal', precision: 6, scale: 1 }, 0.25, 'scale 1'],
])('%j refuses %s, which it would change', (type, value, reason) =>
  expect(() => again(['null', type], value)).toThrow(reason),
)

test('a long takes any spelling of a whole number', () => {
  expect([-25e16, new Decimal('9007199254740993.0')].map(n => again('long', n))).toEqual([
    -25n * 10n ** 16n,
    2n ** 53n + 1n,
  ])
})

test('a value that breaks its own logical type is written back as it came', () => {
  const fields = {
    price: { type: 'bytes', logicalType: 'decimal', precision: 3, scale: 1 },
    id: { type: 'string', logicalType: 'uuid' },
  }
  const schema = new AvroSchema(JSON.stringify(record('R', fields)), 'input')
  const bytes = Buffer.of(4, 0x30, 0x39, 2, 0x3f)
  const value = decode(schema, bytes)
  expect([String(value.price), encode(schema, value)]).toEqual(['1234.5', bytes])
  expect(() => encode(schema, { ...value, price: value.price.plus(1) })).toThrow('precision 3')
  expect(() => again(record('R', fields), { price: 1, id: '?' })).toThrow('/id must be a UUID')
})

test('a value of too many records is refused', () => {
  const count = encode(schemaOf('long'), 2_000_001)
  const bytes = Buffer.concat([count, Buffer.alloc(2_000_002)])
  expect(() => decode(schemaOf({ type: 'array', items: record('R', { b: 'boolean' }) }), bytes)).toThrow('2 million')
})

test('the changes since another schema name their fields', () => {
  const order = (line, more) =>
    schemaOf(
      record('O', { lines: { type: 'array', items: ['null', record('L', line)] }, next: ['null', 'O'], ...more }),
    )
  expect(order({ n: 'int', unit: 'string' }, {}).changesSince(order({ n: 'string' }, { old: 'int' }))).toEqual([
    '/lines/*/n was string, and is now int',
    '/lines/*/unit is new, and has no default',
    '/old is gone, and had no default',
  ])
})
