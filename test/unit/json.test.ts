import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { Decimal } from '../../src/api/decimal.js'
import { getField, removeField, setField } from '../../src/api/fields.js'
import { ByteWriter } from '../../src/common/bytes/byte-writer.js'
import { decodeJson, parseJson } from '../../src/formats/json/parse.js'
import { Projection } from '../../src/formats/json/projection.js'
import { rewrite } from '../../src/formats/json/rewriter.js'
import { findFault } from '../../src/formats/json/scanner.js'
import { respell } from '../../src/formats/json/spelling.js'
import { stringifyJson } from '../../src/formats/json/stringify.js'
import { WholeRecords } from '../../src/formats/json/whole-records.js'

const NAMES = ['a', 'b', 'long_enough_name', 'é😀', '__proto__', 'constructor', 'toJSON', '0', 'q"\\', '']
const name = fc.constantFrom(...NAMES)
const space = fc.constantFrom('', '', '', ' ', '\t', '\n ')
const escaped = text =>
  `"${text
    .split('')
    .map(unit => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
    .join('')}"`
const spelt = texts =>
  fc.tuple(texts, fc.nat(5)).map(([text, odd]) => (odd === 0 ? escaped(text) : JSON.stringify(text)))
const number = fc.oneof(
  fc.integer().map(String),
  fc.constantFrom('-0', '1.50', '1E3', '1e999', '12345678901234567890', '0.10000000000000000001'),
)
const spaced = item => fc.tuple(space, item, space).map(parts => parts.join(''))

/** JSON text in all its spellings, with keys that sometimes repeat. */
const text = fc.letrec(tie => ({
  value: fc.oneof(
    { maxDepth: 3 },
    spelt(fc.string()),
    spelt(fc.string({ unit: 'binary', maxLength: 4 })),
    number,
    fc.constantFrom('true', 'false', 'null'),
    tie('object'),
    tie('list'),
  ),
  list: fc.array(spaced(tie('value')), { maxLength: 3 }).map(items => `[${items}]`),
  object: fc
    .array(fc.tuple(spaced(spelt(name)), spaced(tie('value'))), { maxLength: 5 })
    .map(members => `{${members.map(member => member.join(':'))}}`),
}))

const damage = (bytes, place, byte) => Buffer.from(bytes).fill(byte, place % bytes.length, (place % bytes.length) + 1)
const harm = fc.option(fc.tuple(fc.nat(), fc.oneof(fc.nat(255), fc.constantFrom(...Buffer.from('"\\{}[],:0 ')))), {
  freq: 2,
})

/** A record as it lies in a batch, with other bytes on both sides. */
const placed = (bytes, after) => [Buffer.concat([Buffer.from('9"'), bytes, Buffer.from(after)]), 2, 2 + bytes.length]
const neighbour = fc.constantFrom('', '"}', '}', '1', '   ', '\0\0\0\0\0')

function attempt(work) {
  try {
    return work()
  } catch {
    return 'refused'
  }
}

/** Text is compared, with keys in order, since equality helpers are confused by fields such as `constructor`. */
const sorted = value =>
  Array.isArray(value)
    ? value.map(sorted)
    : value && typeof value === 'object' && !(value instanceof Decimal)
      ? [
          Object.keys(value)
            .sort()
            .map(key => [key, sorted(value[key])]),
        ]
      : value
const meaning = json => (json === 'refused' ? json : stringifyJson(sorted(parseJson(json))))

function written(write) {
  const out = new ByteWriter()
  return write(out) === false ? undefined : out.view().toString()
}

describe('exact JSON', () => {
  test('keeps the digits of any number', () => {
    fc.assert(
      fc.property(fc.bigInt({ min: -(10n ** 40n), max: 10n ** 40n }), fc.nat(30), (digits, scale) => {
        const number = Decimal.fromUnscaled(digits, scale)
        const again = stringifyJson(parseJson(`{"n": [${number}]}`)).slice(6, -2)
        expect(new Decimal(again).compare(number)).toBe(0)
      }),
    )
  })

  test('uses a double wherever that loses nothing', () => {
    const [big, safe, sum, long, quoted] = parseJson(
      '[9007199254740993,9007199254740991,0.30000000000000004,1.00000000000000001,"x:12345678901234567890"]',
    )
    expect([big, safe, sum, long, quoted]).toEqual([
      9007199254740993n,
      9007199254740991,
      0.1 + 0.2,
      new Decimal('1.00000000000000001'),
      'x:12345678901234567890',
    ])
  })

  test('treats __proto__ as a field', () => {
    const json = '{"__proto__":{"polluted":12345678901234567890}}'
    expect(stringifyJson(parseJson(json))).toBe(json)
    setField({}, '/__proto__/polluted', true)
    expect({}.polluted).toBeUndefined()
  })

  test.each([
    [{ a: [Number.NaN] }, '/a/0 is NaN'],
    [{ a: new Map([[1, 2]]) }, '/a is a Map'],
    [{ a() {} }, '/a is of type function'],
  ])('refuses what JSON.stringify would lose: %o', (value, reason) => {
    expect(() => stringifyJson(value)).toThrow(reason)
  })

  test('takes 1,000 levels of nesting, and refuses more without quoting the record', () => {
    const nested = depth => Buffer.from('['.repeat(depth) + ']'.repeat(depth))
    expect(stringifyJson(decodeJson(nested(1000), 0, 2000))).toBe(nested(1000).toString())
    expect(() => decodeJson(nested(5_000_000), 0, 10_000_000)).toThrow(
      /^not JSON: it nests deeper than the limit of 1000 levels$/,
    )
  })

  test('the scanner accepts just what JSON.parse does', () => {
    fc.assert(
      fc.property(spaced(text.value), harm, neighbour, (json, hurt, after) => {
        const bytes = hurt ? damage(Buffer.from(json), ...hurt) : Buffer.from(json)
        const parsed = attempt(() => [
          JSON.parse(new TextDecoder('utf8', { fatal: true, ignoreBOM: true }).decode(bytes)),
        ])
        expect(findFault(...placed(bytes, after)) === undefined).toBe(parsed !== 'refused')
      }),
      { numRuns: 3000 },
    )
  })
})

describe('the fast paths', () => {
  const path = fc.array(name, { minLength: 1, maxLength: 3 })
  const edit = fc.record({ path, kind: fc.constantFrom('read', 'set', 'remove'), json: text.value })

  /** Gives what was read. */
  const apply = (value, edits) =>
    edits.map(({ path, kind, json }) => {
      if (kind === 'read') return stringifyJson([sorted(getField(value, path))])
      return kind === 'set' ? setField(value, path, parseJson(json)) : removeField(value, path)
    })

  /** Each reader sees the sound record first, so that the damaged one meets a learned outline; or fresh, so that it is scanned. */
  function compare(read) {
    let taken = 0
    fc.assert(
      fc.property(
        spaced(text.object),
        harm,
        neighbour,
        fc.array(edit, { maxLength: 3 }),
        fc.boolean(),
        (json, hurt, after, edits, taught) => {
          const record = placed(hurt ? damage(Buffer.from(json), ...hurt) : Buffer.from(json), after)
          const fast = read(taught ? placed(Buffer.from(json), after) : undefined, record, edits)
          if (!fast) return
          taken++
          const whole = decodeJson(...record)
          const general = attempt(() => [apply(whole, edits), meaning(stringifyJson(whole))])
          expect(attempt(() => [apply(fast.value, edits), meaning(fast.write())])).toEqual(general)
        },
      ),
      { numRuns: 4000 },
    )
    expect(taken).toBeGreaterThan(300)
  }

  test('the field path accepts nothing that the general path refuses, and gives equal values', () => {
    compare((lesson, record, edits) => {
      const projection = new Projection(
        edits.map(({ path, kind }) => ({ path, read: kind === 'read' })),
        false,
      )
      if (lesson) projection.read(...lesson)
      else for (let unusable = 0; unusable < 8; unusable++) projection.read(Buffer.from('1'), 0, 1)
      const value = projection.read(...record)
      return value && { value, write: () => written(out => projection.write(value, projection.ranges, record[0], out)) }
    })
  })

  test('the general path’s shortcut does likewise', () => {
    compare((lesson, record) => {
      const records = new WholeRecords()
      if (lesson) records.read(...lesson)
      const value = records.read(...record)
      const { original } = records
      return (
        value && {
          value,
          write: () => (original && written(out => rewrite(value, original, record[0], out))) ?? stringifyJson(value),
        }
      )
    })
  })

  test('a reader that has seen many shapes builds what the parser does, and any copy is written as it is', () => {
    const records = new WholeRecords()
    const copies = fc.constantFrom(
      value => value,
      value => structuredClone(value),
      value => Object.fromEntries(Object.entries(value).reverse()),
      value => ({
        first: [value.a],
        ...value,
        b: Array.isArray(value.b) ? [...value.b.slice(1), 1, undefined] : { ...value.b },
      }),
    )
    const oneLine = text.object.map(json => json.replaceAll('\n', ''))
    fc.assert(
      fc.property(oneLine, copies, fc.array(edit, { maxLength: 2 }), (json, copy, edits) => {
        const record = placed(Buffer.from(json), '}')
        const value = records.read(...record)
        expect(stringifyJson(value)).toBe(stringifyJson(parseJson(json)))
        const result = copy(value)
        attempt(() => apply(result, edits))
        const output = records.original && written(out => rewrite(result, records.original, record[0], out))
        if (output !== undefined)
          expect(stringifyJson(parseJson(output))).toBe(stringifyJson(parseJson(stringifyJson(result))))
      }),
      { numRuns: 4000 },
    )
  })

  test('any number is read as the parser reads it, and a copy leaves untouched bytes as they are', () => {
    const records = new WholeRecords()
    const read = json => records.read(Buffer.from(json), 0, json.length)
    fc.assert(
      fc.property(fc.stringMatching(/^-?\d{1,18}(\.\d{0,18})?$/), digits => {
        expect(read(`{"n":${digits}}`)?.n ?? 'refused').toEqual(attempt(() => parseJson(digits)))
      }),
      { numRuns: 3000 },
    )
    const json = '{"a": {"x": 1.50, "y": [1.0, {"z": "\\u00e9"}]}, "b": 2}'
    const value = read(json)
    const copy = { ...value, a: { ...value.a, new: true } }
    expect(written(out => rewrite(copy, records.original, Buffer.from(json), out))).toBe(
      json.replace(']}', '],"new":true}'),
    )
  })

  test('the field path takes every valid object, unless a key in use repeats', () => {
    fc.assert(
      fc.property(spaced(text.object), json => {
        const bytes = Buffer.from(json)
        expect(new Projection([{ path: ['unused'], read: true }], false).read(bytes, 0, bytes.length)).toEqual({})
      }),
    )
    const read = (json, oneLine) =>
      new Projection([{ path: ['a'], read: true }], oneLine).read(Buffer.from(json), 0, json.length)
    expect([read('{"a":1,"\\u0061":2}'), read('{"a":1,\n"b":2}', true), read('{"a":1,"b":2,"b":3}\n', true)]).toEqual([
      undefined,
      undefined,
      { a: 1 },
    ])
  })

  test('the field path leaves untouched bytes as they are', () => {
    const bytes = Buffer.from('{ "keep": 1.50, "in": {"x": "\\u00e9", "y": 1}, "gone": [1] }')
    const projection = new Projection(
      [['in', 'y'], ['gone'], ['new']].map(path => ({ path, read: true })),
      false,
    )
    const value = projection.read(bytes, 0, bytes.length)
    expect(value).toEqual({ in: { y: 1 }, gone: [1] })
    Object.assign(value, { gone: undefined, new: true }).in.y++
    expect(written(out => projection.write(value, projection.ranges, bytes, out))).toBe(
      '{ "keep": 1.50, "in": {"x": "\\u00e9", "y": 2},"new":true}',
    )
  })
})

test('a record of too many objects is refused before it is built, unless no step reads them', () => {
  const bytes = Buffer.from(`{"a":[${'[],'.repeat(2_000_000)}{}],"b":1}`)
  const read = name => new Projection([{ path: [name], read: true }], false).read(bytes, 0, bytes.length)
  expect([read('a'), read('b')]).toEqual([undefined, { b: 1 }])
  expect(() => decodeJson(bytes, 0, bytes.length)).toThrow('limit of 2 million objects and lists')
})

describe('a number keeps its spelling', () => {
  const again = (json, change) => {
    const bytes = Buffer.from(json)
    const value = change(parseJson(json))
    return written(out => {
      out.text(stringifyJson(value))
      respell(value, bytes, 0, bytes.length, out, 0)
    })
  }

  test('while it keeps its place and value', () => {
    expect(again('{"a":[1.0, {"é\\"":2.50}, 1e2],"b":7.0,"c":"[1.0]"}', value => ({ z: 1, ...value, b: 8 }))).toBe(
      '{"z":1,"a":[1.0,{"é\\"":2.50},1e2],"b":8,"c":"[1.0]"}',
    )
  })

  test('and no value is changed for it', () => {
    fc.assert(
      fc.property(spaced(text.object), text.value, (json, other) => {
        for (const source of [json, other])
          expect(meaning(again(`[${json},1.0]`, () => [parseJson(source)]))).toBe(meaning(`[${source}]`))
      }),
    )
  })
})
