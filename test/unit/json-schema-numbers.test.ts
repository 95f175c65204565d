import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Decimal } from '../../src/api/decimal.js'
import { ByteWriter } from '../../src/common/bytes/byte-writer.js'
import { AvroSchema } from '../../src/formats/avro/schema.js'
import { parseJson } from '../../src/formats/json/parse.js'
import { JsonSchema } from '../../src/formats/json-schema/schema.js'
import { parquetEncoder } from '../../src/formats/parquet/write.js'
import { ProtobufSchema } from '../../src/formats/protobuf/schema.js'
import { topicEncoder } from '../../src/formats/registry/encoder.js'
import { Declarations } from '../../src/tools/types/typescript.js'
import { fileJob } from '../support/millrace.js'

const DRAFTS = ['draft-04/schema#', 'draft-07/schema#', 'draft/2020-12/schema']
const schemaOf = (main, imported = {}) => new JsonSchema({ main, imported }, 'input')
const inDraft = (draft, keywords) => `{"$schema":"http://json-schema.org/${draft}",${keywords}}`

function passes(schema, json) {
  try {
    return Boolean(schema.check(parseJson(json)))
  } catch (error) {
    expect(error.message).toContain('breaks its schema')
    return false
  }
}

test.each([
  ['"maximum":9223372036854775807', '9223372036854775807', '9223372036854775808'],
  ['"minimum":0.1', '0.10000000000000000001', '0.09999999999999999999'],
  ['"minimum":1e-999999999', '1e999999999', '0'],
  ['"multipleOf":2', '9007199254740994', '9007199254740993'],
  ['"multipleOf":0.5', '1e999999999', '1e-999999999'],
  ['"multipleOf":9007199254740993', '18014398509481986', '18014398509481984'],
  ['"type":"integer"', '1e400', '1.00000000000000000001'],
  ['"type":"integer"', '9007199254740993.0', '9007199254740993.5'],
  ['"enum":[1152921504606846977,1152921504606846978]', '1152921504606846977.0', '1152921504606846979'],
  ['"enum":[{"a":[1e21],"b":0}]', '{"b":-0,"a":[1000000000000000000000]}', '{"a":[1000000000000000000001],"b":0}'],
  ['"uniqueItems":true', '[9007199254740993,9007199254740992]', '[1e21,1000000000000000000000]'],
  ['"uniqueItems":true', '[{"valueOf":1},{"valueOf":2}]', '[{"a":1,"b":2},{"b":2,"a":1}]'],
  ['"items":{"type":"string"},"uniqueItems":true', '["a","b"]', '["__proto__","__proto__"]'],
])('%s takes %s and not %s, wherever they stand', (keywords, good, bad) => {
  for (const draft of DRAFTS) {
    const top = schemaOf(inDraft(draft, keywords))
    const nested = schemaOf(inDraft(draft, '"properties":{"a":{"items":{"$ref":"b.json"}}}'), {
      'b.json': `{${keywords}}`,
    })
    expect([good, bad].map(json => [passes(top, json), passes(nested, `{"a":[${json}]}`)])).toEqual([
      [true, true],
      [false, false],
    ])
  }
})

test('every bound agrees with exact arithmetic', () => {
  const near = fc
    .tuple(fc.constantFrom(0n, 2n ** 53n, -(10n ** 25n)), fc.bigInt(-2n, 2n), fc.constantFrom(0, 1, 20))
    .map(([base, step, scale]) => Decimal.fromUnscaled(base * 10n ** BigInt(scale) + step, scale))
  const rules = [
    [DRAFTS[1], bound => `"maximum":${bound}`, [-1, 0]],
    [DRAFTS[1], bound => `"exclusiveMaximum":${bound}`, [-1]],
    [DRAFTS[1], bound => `"exclusiveMinimum":${bound}`, [1]],
    [DRAFTS[1], bound => `"const":${bound}`, [0]],
    [DRAFTS[0], bound => `"minimum":${bound},"exclusiveMinimum":true`, [1]],
    [DRAFTS[0], bound => `"minimum":${bound},"exclusiveMinimum":false`, [0, 1]],
  ]
  fc.assert(
    fc.property(
      fc.constantFrom(...rules),
      near,
      fc.array(near, { minLength: 30 }),
      ([draft, rule, sides], bound, all) => {
        const schema = schemaOf(inDraft(draft, rule(bound)))
        expect(all.map(each => passes(schema, String(each)))).toEqual(
          all.map(each => sides.includes(each.compare(bound))),
        )
      },
    ),
    { numRuns: 60 },
  )
})

test('a derived schema and TypeScript types keep the digits of a schema’s numbers', () => {
  const schema = schemaOf('{"properties":{"a":{"const":9007199254740993}}}')
  const edited = schema.edited([{ set: ['b'], json: '1.00000000000000000001' }], { retypes: false, widens: false })
  expect(edited.registration.schema).toContain('{"a":{"const":9007199254740993},"b":{"type":"number"}}')
  const types = new Declarations()
  types.alias('Input', [schema.valueType], '')
  expect(String(types)).toContain('a?: 9007199254740993n')
})

test('no double is derived for a constant that it would round', () => {
  const avro = new AvroSchema('{"type":"record","name":"A","fields":[]}')
  const proto = ProtobufSchema.of({ main: 'syntax = "proto3"; message A {}', imported: {} }, 'input')
  const setting = (schema, json) => () => schema.edited([{ set: ['a'], json }], { retypes: false, widens: false })
  expect(setting(proto, '1.00000000000000000001')).toThrow('more digits')
  for (const schema of [avro, proto]) expect(setting(schema, '[0.5,9007199254740993]')).toThrow('no one type')
})

test('a Parquet column of numbers refuses one that it would round', () => {
  const schema = schemaOf('{"properties":{"a":{"type":"number"}},"additionalProperties":false}')
  const write = json => () => parquetEncoder().encode({ a: parseJson(json) }, schema, new ByteWriter())
  for (const json of ['0.10000000000000001', '1152921504606846976']) expect(write(json)).not.toThrow()
  for (const json of ['0.1234567890123456789', '1152921504606846977']) expect(write(json)).toThrow('/a has more digits')
})

test('a keyword that is checked only in part gets a warning, and a field of its name does not', async () => {
  const logOf = async keywords => {
    const job = fileJob({ 'in/a.jsonl': '{}\n' }, { sink: { schema: inDraft(DRAFTS[2], keywords) } })
    return (await job.execute()).stderr
  }
  expect(await logOf('"properties":{"enum":{"unevaluatedItems":false}}')).toContain('uses unevaluatedItems')
  expect(await logOf('"properties":{"unevaluatedItems":{}}')).not.toContain('unevaluatedItems')
  const encoder = topicEncoder({}, {}, undefined)
  encoder.encode({}, schemaOf(inDraft(DRAFTS[2], '"items":{"$dynamicRef":"#"}')), new ByteWriter())
  expect(encoder.caveat).toContain('uses $dynamicRef')
})
