// For each binary format: `random` inputs, their `settings`, and `hostile` ones that are always tried.

import { deflateRawSync } from 'node:zlib'
import avsc from 'avsc'
import fc from 'fast-check'
import { BLOCK_CODECS } from '../../src/formats/avro/container.js'
import { compress } from '../../src/formats/compression/codecs.js'
import { AT, CODECS, CONTROL, HEADER_BYTES, TRANSACTIONAL } from '../../src/formats/record-batch/layout.js'
import { damaged, extreme, hex, joined, repeated, unsigned, zigzag } from './damage.js'

const int32 = number => hex((number >>> 0).toString(16).padStart(8, '0'))
const numbers = fc.oneof(
  extreme.map(zigzag),
  extreme.map(unsigned),
  extreme.map(int32),
  fc.uint8Array({ minLength: 1, maxLength: 2 }),
)
const sized = bytes => joined(zigzag(Buffer.from(bytes).length), bytes)
const sometimesDamaged = valid => fc.oneof(valid, damaged(valid, numbers))

/** A frame with a window of 128 MiB. A block's header is its size, its type, and whether it is the last. */
const zstdFrame = (...blocks) => joined(hex('28b52ffd0088'), ...blocks, hex('010000'))
const ZSTD_BOMBS = {
  'zstd of 8 GiB': zstdFrame(repeated(hex('02001000'))),
  'zstd in blocks of one byte': zstdFrame(repeated(hex('0a000000'))),
  'zstd with many long matches': zstdFrame(hex('540000' + '00ffffff540000340001')),
  'zstd in many frames': repeated(zstdFrame(hex('0a000000'))),
}

const record = (name, fields) => ({
  type: 'record',
  name,
  fields: Object.entries(fields).map(([name, type]) => ({ name, type })),
})
const listOf = items => ({ type: 'array', items })
const EVERYTHING = record('All', {
  a: ['null', 'long', 'string', 'All'],
  b: listOf({ type: 'map', values: 'double' }),
  c: { type: 'bytes', logicalType: 'decimal', precision: 9, scale: 2 },
  d: { type: 'long', logicalType: 'timestamp-micros' },
  e: { type: 'enum', name: 'E', symbols: ['X', 'Y'] },
  f: listOf('null'),
  g: { type: 'int', logicalType: 'date' },
})
const everything = avsc.Type.forSchema(EVERYTHING, { wrapUnions: false })
const { value: avroValue } = fc.letrec(tie => ({
  value: fc.record({
    a: fc.oneof({ maxDepth: 2 }, fc.constant(null), fc.integer(), fc.string(), tie('value')),
    b: fc.array(fc.dictionary(fc.constantFrom('a', 'é'), fc.double(), { noNullPrototype: true }), { maxLength: 2 }),
    c: fc.uint8Array().map(bytes => Buffer.from(bytes)),
    d: fc.integer(),
    e: fc.constantFrom('X', 'Y'),
    f: fc.array(fc.constant(null)),
    g: fc.integer(),
  }),
}))

/** Each level holds the one below it twice, and none takes a byte. */
function doubling(levels, more = {}) {
  const types = levels === 0 ? [] : [doubling(levels - 1, more), `R${levels - 1}`]
  return { type: 'record', name: `R${levels}`, fields: types.map((type, at) => ({ name: `f${at}`, type, ...more })) }
}
const WIDE = record('Wide', Object.fromEntries(Array.from({ length: 2000 }, (_, n) => [`f${n}`, 'null'])))
const ODD_SCHEMAS = [
  'null',
  'boolean',
  listOf('null'),
  listOf(listOf(record('Empty', {}))),
  { type: 'map', values: { type: 'fixed', name: 'None', size: 0 } },
  { type: 'fixed', name: 'Huge', size: 2 ** 40 },
  record('Endless', { a: 'Endless' }),
  { type: 'bytes', logicalType: 'decimal', precision: 2 ** 31, scale: 2 ** 30 },
  [],
]
const SYNC = Buffer.alloc(16, 7)
const block = (count, bytes) => joined(zigzag(count), sized(bytes), SYNC)
const container = (schema, codec, ...blocks) =>
  joined('Obj\x01', zigzag(2), ['avro.schema', schema, 'avro.codec', codec].map(sized), zigzag(0), SYNC, ...blocks)
const plainContainer = (schema, ...blocks) => container(JSON.stringify(schema), 'null', ...blocks)

const avroBlocks = fc.array(
  fc
    .array(avroValue, { maxLength: 4 })
    .chain(values =>
      fc.tuple(
        fc.oneof(fc.constant(values.length), fc.constant(values.length), extreme),
        sometimesDamaged(fc.constant(joined(values.map(value => everything.toBuffer(value))))),
      ),
    ),
  { maxLength: 3 },
)
const avroSchema = fc.oneof(
  { weight: 6, arbitrary: fc.constant(JSON.stringify(EVERYTHING)) },
  { weight: 2, arbitrary: fc.constantFrom(...ODD_SCHEMAS.map(schema => JSON.stringify(schema))) },
  {
    weight: 1,
    arbitrary: damaged(
      fc.constant(JSON.stringify(EVERYTHING)),
      fc.constantFrom(...'[]{}"\\,9 ', '/*', '//', '{"type":'),
    ),
  },
)

export const avro = {
  random: sometimesDamaged(
    fc.tuple(avroSchema, fc.constantFrom(...BLOCK_CODECS), avroBlocks).map(([schema, [name, codec], blocks]) =>
      container(
        schema,
        name,
        blocks.map(([count, rows]) => block(count, codec.pack(rows))),
      ),
    ),
  ),
  settings: fc.record({
    schema: fc.constantFrom(undefined, JSON.stringify({ ...EVERYTHING, fields: EVERYTHING.fields.slice(1) })),
  }),
  hostile: {
    'blocks of records that take no bytes': [plainContainer('null', repeated(block(9_999_999, ''), 4096))],
    'blocks that lack their records': [plainContainer('string', repeated(block(9_999_999, ''), 4096))],
    'records full of nulls': [
      plainContainer(listOf('null'), block(9000, repeated(joined(zigzag(99_999), [[0]]), 36_000))),
    ],
    'a record that doubles at each level': [plainContainer(doubling(50), block(1, ''))],
    'wide records of nulls': [plainContainer(listOf(WIDE), block(1, joined(zigzag(99_999), [[0]])))],
    'records that hold themselves': [plainContainer(ODD_SCHEMAS[6], repeated(block(1, ''), 8192))],
    'a decimal with a huge scale': [plainContainer(ODD_SCHEMAS[7], block(1, sized('a')))],
    'defaults that double at each level': [plainContainer(doubling(50, { default: {} }))],
    'a deep schema': [container(`${'{"type":"array","items":'.repeat(9000)}"int"${'}'.repeat(9000)}`, 'null')],
    'comments in a schema that are never closed': [container(repeated('/* ', 2 ** 20), 'null')],
    'text in a schema that is never closed': [container(joined('"', repeated('\\"')), 'null')],
    'a default that is no number': [
      plainContainer({ ...record('A', {}), fields: [{ name: 'a', type: 'double', default: `${repeated('1')}x` }] }),
    ],
    'deflate of 129 MiB': [
      container('"int"', 'deflate', block(1, deflateRawSync(Buffer.alloc(129 * 2 ** 20), { level: 1 }))),
    ],
  },
}

const PROTO = `syntax = "proto2";
  import "google/protobuf/struct.proto"; import "google/protobuf/timestamp.proto"; import "google/protobuf/duration.proto";
  import "google/type/date.proto"; import "google/type/timeofday.proto"; import "confluent/type/decimal.proto";
  message M {
    optional M one = 1; repeated M many = 2; map<sint64, M> named = 3; optional group G = 4 { optional M m = 1; }
    repeated sint32 numbers = 5; oneof either { string text = 6; google.protobuf.Value any = 7; }
    optional google.protobuf.Timestamp at = 8; optional google.protobuf.Duration wait = 9; optional google.type.Date day = 10;
    optional google.type.TimeOfDay time = 11; optional confluent.type.Decimal price = 12; repeated fixed64 wide = 13;
  }`
const field = (number, bytes) => joined(unsigned(number * 8 + 2), unsigned(bytes.length), bytes)
const varints = fc
  .array(fc.tuple(fc.constantFrom(8, 16, 24), extreme), { maxLength: 4 })
  .map(all => joined(all.flat().map(unsigned)))
const { message } = fc.letrec(tie => ({
  message: fc
    .array(
      fc.oneof(
        { maxDepth: 3 },
        fc.tuple(fc.integer({ min: 8, max: 11 }), varints).map(([number, bytes]) => field(number, bytes)),
        fc.tuple(fc.constantFrom(5, 6, 14), fc.string()).map(([number, text]) => field(number, Buffer.from(text))),
        extreme.map(scale => field(12, joined(field(1, hex('7f')), unsigned(24), unsigned(scale)))),
        fc.constant(field(7, field(6, field(1, hex('0800'))))),
        fc.tuple(fc.constantFrom(1, 2), tie('message')).map(([number, bytes]) => field(number, bytes)),
        tie('message').map(bytes => field(3, joined(hex('0801'), field(2, bytes)))),
        tie('message').map(bytes => joined(hex('23'), field(1, bytes), hex('24'))),
      ),
      { maxLength: 4 },
    )
    .map(fields => joined(fields)),
}))
const nested = (levels, wrap) => Array.from({ length: levels }).reduce(wrap, Buffer.alloc(0))

export const protobuf = {
  random: damaged(
    message,
    fc.oneof(numbers, fc.constantFrom(...['0a00', '1200', '23', '24', '7b', '7c', 'ff'].map(hex))),
  ),
  settings: fc.record({ main: fc.constant(PROTO), origin: fc.constantFrom('input', 'declared') }),
  hostile: {
    'messages in two parts at each level': [
      nested(900, inner => joined(field(1, inner), hex('0a00'))),
      { main: PROTO, origin: 'input' },
    ],
    'unknown groups that are never closed': [repeated(hex('7b')), { main: PROTO, origin: 'declared' }],
    'decimals with many zeros': [
      repeated(field(2, field(12, joined(field(1, hex('7f')), unsigned(24), unsigned(-20_000))))),
      { main: PROTO, origin: 'input' },
    ],
    'a long decimal': [field(12, field(1, repeated('a'))), { main: PROTO, origin: 'input' }],
  },
}

function batch({ offset = 0, count, attributes = 0, records }) {
  const header = Buffer.alloc(HEADER_BYTES)
  header.writeUInt32BE(offset, 4)
  header.writeInt32BE(HEADER_BYTES - AT.leaderEpoch + records.length, AT.length)
  header[AT.magic] = 2
  header.writeInt16BE(attributes, AT.attributes)
  header.writeInt32BE((count - 1) | 0, AT.lastOffsetDelta)
  header.writeBigInt64BE(1n, AT.producerId)
  header.writeInt32BE(count | 0, AT.count)
  return joined(header, records)
}

const kafkaRecord = (delta, value, headers) =>
  sized(joined([[0, 0]], zigzag(delta), sized(hex('00000000')), sized(value), headers))
const kafkaHeaders = fc
  .array(fc.tuple(fc.string(), fc.string()), { maxLength: 3 })
  .map(all => joined(zigzag(all.length), all.flat().map(sized)))
const batchParts = fc
  .tuple(fc.array(fc.tuple(fc.string(), sometimesDamaged(kafkaHeaders)), { maxLength: 4 }), fc.nat(CODECS.length - 1))
  .chain(([records, codec]) =>
    fc.record({
      count: fc.oneof({ weight: 9, arbitrary: fc.constant(records.length) }, { weight: 1, arbitrary: extreme }),
      attributes: fc.constantFrom(0, 0, 0, TRANSACTIONAL, CONTROL).map(flags => flags | codec),
      records: sometimesDamaged(
        sometimesDamaged(fc.constant(joined(records.map((parts, delta) => kafkaRecord(delta, ...parts))))).map(bytes =>
          compress(CODECS[codec], bytes),
        ),
      ),
    }),
  )
const packedAs = (codec, records) => [batch({ count: 1, attributes: CODECS.indexOf(codec), records })]

export const batches = {
  random: sometimesDamaged(
    fc
      .array(batchParts, { maxLength: 3 })
      .map(all => joined(all.map((parts, at) => batch({ ...parts, offset: 4 * at })))),
  ),
  settings: fc.constant({}),
  hostile: {
    'a batch that lacks its records': [batch({ count: 2 ** 31 - 1, records: hex('00') })],
    'a marker with no key': [batch({ count: 1, attributes: CONTROL, records: hex('00') })],
    'headers with no keys': [
      batch({ count: 1, records: kafkaRecord(0, '', joined(zigzag(2 ** 20), repeated(hex('01')))) }),
    ],
    'snappy that claims 4 GiB': packedAs('snappy', hex('ffffffff0f00')),
    'snappy that is cut off': packedAs('snappy', hex('82534e4150505900000000010000000100')),
    'lz4 that is cut off': packedAs('lz4', joined(hex('04224d18607073'), int32(0x7f7f7f7f), repeated('a', 2 ** 20))),
    ...Object.fromEntries(Object.entries(ZSTD_BOMBS).map(([name, frame]) => [name, packedAs('zstd', frame)])),
  },
}
