import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Decimal } from '../../src/api/decimal.js'
import { ByteWriter } from '../../src/common/bytes/byte-writer.js'
import { BadData } from '../../src/common/errors.js'
import { ProtobufSchema } from '../../src/formats/protobuf/schema.js'
import { decodeShop, encodeShop, SHOP, SHOP_DESCRIPTOR } from '../support/shop-proto.js'

const schemaOf = (main, name?, origin = 'input') => ProtobufSchema.of({ main, imported: {} }, origin, name)
const decode = (schema, bytes) => schema.decode(bytes, 0, bytes.length)
function encode(schema, value) {
  const out = new ByteWriter()
  schema.encode(value, out)
  return Buffer.from(out.view())
}
const order = schemaOf(SHOP, 'Order')
const EMPTY = { order_id: 0, state: 'NEW', items: {}, lines: [] }

test('steps see plain values, with defaults for scalars and nothing for what has presence', () => {
  const json = {
    order_id: '-9007199254740993',
    items: { '-1': '' },
    placed_at: '1969-12-31T23:59:59.500Z',
    note: '',
    lines: [{ sku: '18446744073709551615', weight: 19.99, code: 'AQ==' }],
    cash: false,
    extra: { a: [1, null, 'x'] },
    limit: '0',
    wait: '-1.500s',
  }
  const line = { sku: 2n ** 64n - 1n, sizes: [], weight: 19.99, code: Buffer.of(1), shift: 0, mask: 0, small: 0 }
  expect(decode(order, encodeShop('shop.Order', json))).toStrictEqual({
    ...json,
    order_id: -9007199254740993n,
    state: 'NEW',
    lines: [line],
    limit: 0,
  })
  expect(decode(order, Buffer.alloc(0))).toStrictEqual(EMPTY)
})

test('any message goes through unchanged, as another library sees it', () => {
  const long = (min, max) => fc.bigInt({ min, max }).map(String)
  const [signed, unsigned] = [long(-(2n ** 63n), 2n ** 63n - 1n), long(0n, 2n ** 64n - 1n)]
  const text = fc.string({ unit: 'grapheme', maxLength: 300, size: 'max' })
  const line = fc.record({
    sku: unsigned,
    sizes: fc.array(signed),
    weight: fc.float({ noDefaultInfinity: true, noNaN: true }).filter(Boolean),
    shift: fc.integer(),
    mask: unsigned,
    small: fc.integer(),
  })
  const placed = fc
    .date({ min: new Date('0001-01-01'), max: new Date('9999-12-31'), noInvalidDate: true })
    .map(date => date.toISOString())
  const message = fc.record(
    {
      order_id: signed,
      items: fc.dictionary(fc.integer().map(String), text),
      placed_at: placed,
      note: text,
      lines: fc.array(line),
      card: text,
      limit: signed,
    },
    { requiredKeys: [] },
  )
  fc.assert(
    fc.property(message, message, (json, parent) => {
      const bytes = encodeShop('shop.Order', { ...json, parent })
      expect(decodeShop('shop.Order', encode(order, decode(order, bytes)))).toEqual(decodeShop('shop.Order', bytes))
    }),
  )
})

test('any bytes either decode or are refused with a reason', () =>
  fc.assert(
    fc.property(
      fc.uint8Array({ max: 100, maxLength: 30 }),
      fc.constantFrom(order, schemaOf(SHOP, 'Order', 'declared')),
      (bytes, schema) => {
        try {
          expect(decode(schema, Buffer.from(bytes))).toHaveProperty('order_id')
        } catch (error) {
          expect(error).toBeInstanceOf(BadData)
        }
      },
    ),
    { numRuns: 2000 },
  ))

test.each([
  [{ order_id: 2n ** 64n + 7n }, '/order_id must be a whole number of 64 bits'],
  [{ order_id: '7' }, '/order_id must be a whole number of 64 bits, but is of type string'],
  [{ state: 'LOST' }, '/state must be one of the symbols NEW, PAID'],
  [{ lines: [{}, { small: 2 ** 40 }] }, '/lines/1/small must be a whole number of 32 bits'],
  [{ lines: [{ sku: -1 }] }, '/lines/0/sku must be a whole number of 64 bits, with no sign'],
  [{ items: { x: 'a' } }, '/items/x has a key that must be a whole number'],
  [{ items: { 1: 2 } }, '/items/1 must be a string'],
  [{ card: 'a', cash: true }, '/card and cash are both set'],
  [{ placed_at: 'yesterday' }, '/placed_at must be a time such as'],
  [{ note: '\ud800' }, '/note has half of a surrogate pair'],
  [{ extra: 2n ** 60n + 1n }, '/extra must be JSON whose numbers a double can hold'],
  [{ parent: { orderId: 1 } }, '/parent/orderId is not in the schema'],
])('%o is refused, with its field', (value, reason) => expect(() => encode(order, value)).toThrow(reason))

test.each([
  ['2a02c328', '/note is not valid UTF-8'],
  ['2a05', '/note is cut off'],
  ['0a00', '/order_id was written as another type'],
  ['320738808080808001', '/lines/0/small must be a whole number of 32 bits'],
  ['f80101', 'has a field numbered 31'],
])('the payload %s does not decode', (hex, reason) =>
  expect(() => decode(order, Buffer.from(hex, 'hex'))).toThrow(reason),
)

test('a reader schema skips fields that it lacks, an unknown symbol stays a number, and parts of a message are merged', () => {
  expect(decode(schemaOf(SHOP, 'Order', 'declared'), Buffer.from('f801011009', 'hex'))).toEqual({ ...EMPTY, state: 9 })
  const parts = [{ order_id: '1' }, { note: 'b' }].map(parent => encodeShop('shop.Order', { parent }))
  expect(decode(order, Buffer.concat(parts)).parent).toEqual({ ...EMPTY, order_id: 1, note: 'b' })
})

test('nesting is limited', () => {
  const deep = Array.from({ length: 1001 }).reduce(parent => ({ parent }), {})
  expect(() => encode(order, deep)).toThrow('nests deeper')
  const bytes = Array.from({ length: 1001 }).reduce(
    inner => Buffer.concat([Buffer.of(0x62, (inner.length & 127) | 128, inner.length >> 7), inner]),
    Buffer.alloc(0),
  )
  expect(() => decode(order, bytes)).toThrow('nests deeper')
})

test.each([SHOP, SHOP_DESCRIPTOR])('indexes count the hidden type of a map, in text and in a descriptor', schema => {
  const file = ProtobufSchema.fromRegistry({ schema }, new Map())
  const nameAt = hex => file.indexed(Buffer.from(hex, 'hex'), 0, hex.length / 2)[0].typeName
  expect(['00', '0202', '040202', '040200'].map(nameAt)).toEqual([
    'shop.Ping',
    'shop.Order',
    'shop.Order.Line',
    'shop.Order.Line',
  ])
  expect(() => nameAt('020a')).toThrow('no message at the indexes [5]')
  expect(decode(file.sibling('Order'), Buffer.alloc(0))).toStrictEqual(EMPTY)
})

test('proto2 has required fields and groups, and Confluent’s and Google’s types are bundled', () => {
  const old = schemaOf(
    'syntax = "proto2"; message M { required int32 a = 1; optional group G = 2 { repeated int32 z = 1; } }',
  )
  expect(encode(old, { a: 0, g: { z: [1, 2] } }).toString('hex')).toBe('0800130801080214')
  expect(decode(old, Buffer.from('0800130801080214', 'hex'))).toEqual({ a: 0, g: { z: [1, 2] } })
  expect(() => encode(old, {})).toThrow('/a is missing')
  const imports = [
    'confluent/type/decimal',
    'google/type/date',
    'google/type/timeofday',
    'confluent/meta',
    'google/protobuf/descriptor',
  ].map(name => `import "${name}.proto";`)
  const typed = schemaOf(
    `syntax = "proto3"; ${imports.join(' ')} message M { confluent.type.Decimal d = 1; google.type.Date day = 2; google.type.TimeOfDay t = 3; }`,
  )
  const value = { d: new Decimal('-2.50'), day: '2024-02-29', t: '08:00:01.250' }
  expect(decode(typed, encode(typed, value))).toEqual(value)
})

test('an edited message keeps its numbers, and reserves those that it loses', () => {
  const edits = [{ moves: [[['note'], ['remark']]] }, { mask: ['order_id'] }, { set: ['parent', 'seen'], json: 'true' }]
  const edited = order.edited(edits, { retypes: false })
  const value = { order_id: '****', remark: 'x', card: 'c', parent: { seen: true, order_id: 1 } }
  expect(decode(edited, encode(edited, value))).toMatchObject(value)
  expect(decodeShop('shop.Order', encode(edited, value))).toEqual({ note: 'x', card: 'c', parent: { order_id: '1' } })
  expect(edited.registration.schema).toContain('reserved 1;')
})

test('groups and editions are read as protoc reads them', () => {
  const group = schemaOf('syntax = "proto2"; message M { optional group MyGroup = 1 { optional int32 x = 2; } }')
  expect(decode(group, Buffer.from('0b10010c', 'hex'))).toEqual({ mygroup: { x: 1 } })
  const delimited = schemaOf(
    'edition = "2023"; option features.message_encoding = DELIMITED; message M { map<string, M> m = 1; }',
  )
  expect(encode(delimited, { m: { k: {} } }).toString('hex')).toBe('0a050a016b1200')
  expect(schemaOf('edition = "2024"; export message M { local message I {} I i = 1; }', 'M.I').typeName).toBe('M.I')
})

test('a derived schema keeps the options of the fields that it keeps', () => {
  const schema = schemaOf(
    'syntax = "proto2"; message M { optional string a = 1 [default = "x;]"]; optional int32 b = 2; }',
  )
  const { registration } = schema.edited([{ set: ['c'], json: '1' }], { retypes: true, widens: false })
  expect(registration.schema).toContain('optional string a = 1 [default = "x;]"];\n  optional int32 b = 2;')
})

test('a nested message keeps its options, and can be edited again', () => {
  const set = (schema, name) => schema.edited([{ set: ['a', name], json: '1' }], { retypes: true, widens: false })
  const schema = schemaOf(
    'syntax = "proto2"; message M { optional A a = 1; } message A { optional int32 n = 1 [default = 5]; }',
  )
  const twice = set(set(schema, 'x'), 'y')
  expect(decode(twice, encode(twice, { a: { x: 1, y: 2 } }))).toEqual({ a: { x: 1, y: 2 } })
  expect(twice.message.fields.a.resolvedType.fields.n.options).toEqual({ default: 5 })
})

test('messages that are joined are merged as another library merges them', () => {
  const small = fc.integer({ min: 0, max: 2 })
  const { message } = fc.letrec(tie => ({
    message: fc
      .tuple(
        fc.record(
          {
            order_id: small.map(String),
            items: fc.dictionary(small.map(String), small.map(String)),
            placed_at: fc.constantFrom('1970-01-01T00:00:00.500Z', '2024-01-01T00:00:00Z'),
            wait: fc.constantFrom('3s', '0.250s'),
            lines: fc.array(fc.record({ sizes: fc.array(small.map(String)) }), { maxLength: 2 }),
            extra: fc.constantFrom(null, 1, 'a', [1], [2], { a: 1 }, { a: [2], b: 2 }),
            limit: small.map(String),
            parent: fc.oneof({ maxDepth: 3 }, fc.constant({}), tie('message')),
          },
          { requiredKeys: [] },
        ),
        fc.constantFrom({}, { card: 'a' }, { cash: true }),
      )
      .map(([fields, payment]) => ({ ...fields, ...payment })),
  }))
  fc.assert(
    fc.property(fc.array(message, { minLength: 2, maxLength: 4 }), parts => {
      const joined = Buffer.concat(parts.map(parent => encodeShop('shop.Order', { parent })))
      const merged = encodeShop('shop.Order', decodeShop('shop.Order', joined))
      expect(decode(order, joined)).toEqual(decode(order, merged))
    }),
  )
})

test('the parts of a group are merged, a required field may be in any part, and packed runs join others', () => {
  const schema = schemaOf(`syntax = "proto2";
    message A { optional group G = 1 { optional int32 x = 1; repeated int32 y = 2; } optional B b = 2; }
    message B { required int32 p = 1; required int32 q = 2; }`)
  const parts = ['0b080110010c', '12020801', '0b120202030c', '12021002', '0b10040c']
  expect(decode(schema, Buffer.from(parts.join(''), 'hex'))).toEqual({
    g: { x: 1, y: [1, 2, 3, 4] },
    b: { p: 1, q: 2 },
  })
  expect(() => decode(schema, Buffer.from(parts[1], 'hex'))).toThrow('/b/q is missing')
})

test('any two of the well-known files can be imported together', () => {
  const types = {
    any: 'Any',
    api: 'Api',
    'compiler/plugin': 'compiler.Version',
    descriptor: 'FileDescriptorSet',
    duration: 'Duration',
    empty: 'Empty',
    field_mask: 'FieldMask',
    source_context: 'SourceContext',
    struct: 'Struct',
    timestamp: 'Timestamp',
    type: 'Type',
    wrappers: 'BoolValue',
  }
  const names = Object.keys(types)
  for (const files of [names, ...names.flatMap(one => names.filter(two => two !== one).map(two => [one, two]))]) {
    const imports = files.map(file => `import "google/protobuf/${file}.proto";`)
    const fields = files.map((file, at) => `google.protobuf.${types[file]} f${at} = ${at + 1};`)
    const schema = schemaOf(`syntax = "proto3"; ${imports.join('')} message A { ${fields.join('')} }`)
    expect(schema.fieldNames).toHaveLength(files.length)
  }
})

test('the first and last times and durations go through, and a time beyond them is refused', () => {
  for (const json of [
    { placed_at: '0001-01-01T00:00:00.000000001Z', wait: '-315576000000s' },
    { placed_at: '9999-12-31T23:59:59.999999999Z', wait: '315575999999.999999999s' },
    { wait: '-0.000000001s' },
  ]) {
    expect(decode(order, encodeShop('shop.Order', json))).toMatchObject(json)
    expect(encode(order, json)).toEqual(Buffer.from(encodeShop('shop.Order', json)))
  }
  for (const placed_at of ['0000-12-31T23:59:59Z', '9999-12-31T23:59:59-01:00'])
    expect(() => encode(order, { placed_at })).toThrow('in the years 1 to 9999')
})
