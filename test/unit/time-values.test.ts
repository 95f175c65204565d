import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { Decimal } from '../../src/api/decimal.js'
import { compilePattern } from '../../src/common/time/written/pattern.js'
import { DEFAULT_TIME } from '../../src/config/schema.js'
import { EventTime } from '../../src/core/time/event-time.js'
import { packValue, unpackValue } from '../../src/formats/json/exact.js'
import { LATEST_TIME, NEVER, sortable } from '../../src/model/time.js'
import { groupOf } from '../../src/steps/grouping/key.js'
import { windowSender } from '../../src/steps/window/aggregation.js'
import { WindowGrid } from '../../src/steps/window/grid.js'
import { add, meanOf, sumOfOne, valueOfSum } from '../../src/steps/window/sum.js'

describe('event time', () => {
  /** A record with no timestamp is a file's. */
  const read = (at, settings = {}, timestamp = undefined, warn = () => {}) => {
    const plan = { ...DEFAULT_TIME, key: 'source.time', field: '/at', maxAheadMs: 1000, ...settings }
    return new EventTime(plan, timestamp !== undefined).of({ value: { at }, timestamp }, Date.parse('2030-01-01'), warn)
  }

  test.each([
    ['05:30:20', '05:30', false],
    ['06:10:00', '05:30', false],
    ['06:29:00', '06:30', false],
    ['07:10:00', '06:30', false],
    ['12:00:00', '05:30', true],
    [undefined, '05:30', true],
  ])('01:30 on the night that the clocks go back, written to Kafka at %s UTC, is %s UTC', (written, time, warns) => {
    const warnings = []
    const timestamp = written && Date.parse(`2024-11-03T${written}Z`)
    const found = read('2024-11-03 01:30', { zone: 'America/New_York' }, timestamp, text => warnings.push(text))
    expect(found).toBe(Date.parse(`2024-11-03T${time}Z`))
    expect(warnings).toEqual(warns ? [expect.stringContaining('come twice in America/New_York')] : [])
  })

  test.each([
    [1_700_000_000, 'ms', 's'],
    ['1700000000', 'ns', 's'],
    [1_700_000_000_000, 'us', 'ms'],
    [1_700_000_000_000, 'ms', undefined],
    ['1970-01-21', 'ms', undefined],
  ])('%j read in %s suggests the unit %s', (given, unit, fitting) => {
    const warnings = []
    read(given, { unit }, undefined, text => warnings.push(text))
    expect(warnings).toEqual(fitting ? [expect.stringContaining(`set source.time.unit to ${fitting}.`)] : [])
  })

  test.each([
    [20_240_115, {}, undefined, true],
    ['202401150830', {}, 1_705_307_400_000, true],
    [45_306.35, { unit: 's' }, undefined, true],
    [5e12, { maxAheadMs: 1e14 }, undefined, true],
    [5000, {}, 6000, false],
    [20_240_115, { format: 'yyyyMMdd' }, undefined, false],
  ])('%j with %j, written to Kafka at %s, is implausible: %s', (given, settings, timestamp, warns) => {
    const warnings = []
    read(given, settings, timestamp, text => warnings.push(text))
    expect(warnings).toEqual(warns ? [expect.stringContaining('source.time.unit')] : [])
  })

  const MORNING = Date.parse('2024-01-15T08:30:00Z')

  test.each([
    '2024-01-15 8:30:00',
    '2024-1-15 8:30',
    '2024/01/15 08:30:00',
    '2024.01.15 08.30.00',
    '2024-01-15 08:30:00 UTC',
    '2024-01-15t08:30:00,000z',
    '2024-01-15 09:30:00 +0100 CET',
    '2024-01-15 14:00:00.000000000 +0530 +0530 m=+0.000012',
    '2024-01-15 09:30:00+01',
    '2024-01-15 09:30 CET',
    '2024-01-15T09:30:00+01:00[Europe/Paris]',
    '2024-01-15T09:30[Europe/Paris]',
    '2024-01-15T08:30Z[UTC]',
    '2024-01-15T08:30:00Z[Asia/Tokyo]',
    '2024-01-15 03:30:00 America/New_York',
    '2024-01-15 12:30:00 AM -08:00',
    '2024-01-15 8:30\u202fPM UTC+12',
    '2024-01-15 03:30−05:00',
    '20240115T083000Z',
    '20240115 083000',
    '2024:01:15 08:30:00',
    '2024-01-15-08:30',
    '15 January 2024 2 pm +05:30',
    '2024-01-15T08−00:30',
    '2024-015T08:30Z',
    '2024-W03-1T08:30Z',
    '2024-01-14T24:00-08:30',
    '2024-Jan-15 08:30',
    'Mon, 15 Jan 2024 08:30:00 GMT',
    '15 Jan 2024 00:30 PST',
    'Mon, 15 Jan 2024 09:30:00 +0100 (CET)',
    '[15/Jan/2024:09:30:00 +0100]',
    '15-JAN-2024 08.30.00',
    '15JAN2024:08:30:00',
    'January 15th, 2024 at 9:30:00 a.m. UTC+1',
    'Jan 15, 2024, 8:30 AM',
    'Monday, 15 January 2024 08:30',
    'Mon Jan 15 2024 09:30:00 GMT+0100 (Central European Standard Time)',
    'Mon Jan 15 08:30:00 UTC 2024',
    'Mon Jan  15 08:30:00 2024',
    'Mon Jan 15 09:30:00 2024 +0100',
    '/Date(1705307400000+0100)/',
    ' 1705307400000 ',
    '1.7053074E12',
  ])('%j has one meaning', given => {
    expect(read(given)).toBe(MORNING)
  })

  test('what JavaScript writes is read back', () => {
    const date = fc.date({ min: new Date('1000-01-01'), max: new Date('2029-01-01'), noInvalidDate: true })
    fc.assert(
      fc.property(date, given => {
        given.setUTCMilliseconds(0)
        const local = given.toLocaleString('en-US', { dateStyle: 'full', timeStyle: 'long', timeZone: 'UTC' })
        const texts = [given.toISOString(), given.toUTCString(), ...(given.getUTCFullYear() > 1600 ? [local] : [])]
        for (const text of texts) expect(read(text), text).toBe(given.getTime())
      }),
    )
  })

  test.each([
    ['dd/MM/yyyy HH:mm', '15/01/2024 08:30'],
    ['DD/MM/YYYY HH:mm', '15/1/2024  8:30'],
    ['M/d/yy h:mm a', '1/15/24 8:30 am'],
    ['%d.%m.%Y %T %z', '15.01.2024 09:30:00 +0100'],
    ['%-m/%-d/%Y %I:%M:%S.%f %p %Z', '1/15/2024 03:30:00.000000 AM EST'],
    ['yyyyMMddHHmmssSSS', 20_240_115_083_000_000n],
    ["EEE, dd MMM yy 'o''clock' HH'h'mm", "Mon, 15 Jan 24 o'clock 08h30"],
    ['yyyy年M月d日 H時m分 VV', '2024年1月15日 17時30分 Asia/Tokyo'],
    ['[yyyy-DDDTHH:mmXXX]', '[2024-015T08:30Z]'],
    [['MM/dd/yyyy HH:mm', 'dd/MM/yyyy HH:mm'], '15/01/2024 08:30'],
  ])('the format %j reads %s', (format, given) => {
    expect(read(given, { format })).toBe(MORNING)
  })

  test('a format’s time is in the source’s zone unless its text says better, and nothing else is read', () => {
    expect(read('15/01/2024 14:00 IST', { format: 'dd/MM/yyyy HH:mm z', zone: 'Asia/Kolkata' })).toBe(MORNING)
    for (const given of ['2024-01-15', '31/02/2024', '15/01/24', 1_705_307_400_000, ['15/01/2024']])
      expect(() => read(given, { format: 'dd/MM/yyyy' })).toThrow('as source.time.format describes it')
    expect(() => read('15/01/2024 08:30 PST', { format: 'dd/MM/yyyy HH:mm z' })).toThrow('Set source.time.zone')
    for (const letters of ['z', 'XXX'])
      expect(() =>
        read('15/01/2024 08:30 PM', { format: `dd/MM/yyyy HH:mm ${letters}`, zone: 'Asia/Kolkata' }),
      ).toThrow('format')
    for (const format of ["yyyy-MM-dd'T'HH:mm'Z'", '%Y-%m-%dT%H:%MZ'])
      expect(read('2024-01-15T08:30Z', { format, zone: 'Asia/Kolkata' })).toBe(MORNING)
    expect(() => read('2024115', { format: 'yyyyMMdd' })).toThrow('format')
  })

  test.each([
    ['dd/mm/yyyy HH:mm', 'the minute twice'],
    ['dd/mm/yyyy', 'a year, a month and a day'],
    ['MMM d HH:mm', 'a year, a month and a day'],
    ['yyyy-MM-dd hh:mm', 'AM or PM'],
    ['yyyy-MM-dd at HH', 'single quotes'],
    ['yyyy-MM-dd HH:mm:SS', 'ss and %S are the second'],
    ['%Y-%m-%d %Q', '"%Q"'],
  ])('the format %j is refused', (format, reason) => {
    expect(() => compilePattern(format)).toThrow(reason)
  })

  test.each([
    ['2024-02-29 08:00:00.1239', {}, '2024-02-29T08:00:00.123Z'],
    ['2024-02-29T08:00+0530', {}, '2024-02-29T02:30:00.000Z'],
    ['0050-01-01', {}, '0050-01-01T00:00:00.000Z'],
    ['2024-11-03 01:30:00', { zone: 'America/New_York' }, '2024-11-03T05:30:00.000Z'],
    ['2024-03-10 02:30:00', { zone: 'America/New_York' }, '2024-03-10T07:30:00.000Z'],
    [1_700_000_000.123, { unit: 's' }, '2023-11-14T22:13:20.123Z'],
    ['1700000000', { unit: 's' }, '2023-11-14T22:13:20.000Z'],
    [1_700_000_000_999_999_999n, { unit: 'ns' }, '2023-11-14T22:13:20.999Z'],
    [-1, { unit: 'us' }, '1969-12-31T23:59:59.999Z'],
  ])('%s with %j is %s', (given, settings, iso) => {
    expect(new Date(read(given, settings)).toISOString()).toBe(iso)
  })

  test.each([
    [undefined, 'missing'],
    ...[
      '2023-02-29',
      '2024-01-01 24:01',
      '01/02/2024',
      '15/01/2024 08:30',
      '24-01-15',
      '15 Jan 24',
      'Jan 15 08:30:00',
      '2024-01-15 13:00 PM',
      '2024-01-15 08:30 IST',
      '2024-01-15 08:30 CST',
      '2024-01-15 08:30[Europe/Nowhere]',
      '2024-01/15',
      '2023-366',
      '2024-W53-1',
      '2024-01-15 08:30+25:00',
      true,
    ].map(given => [given, 'set source.time.format']),
    ['2031-01-01', 'source.time.maxAhead'],
    [1_700_000_000_000_000, 'source.time.unit'],
  ])('%s is refused', (given, reason) => {
    expect(() => read(given)).toThrow(reason)
  })
})

test('a sum is that of the printed decimals, in any order', () => {
  const number = fc.oneof(
    fc.integer().map(n => n / 100),
    fc.double({ min: -1e25, max: 1e25, noNaN: true }),
    fc.maxSafeInteger(),
  )
  fc.assert(
    fc.property(fc.array(number, { minLength: 1 }), numbers => {
      const exact = numbers.reduce((sum, each) => sum.plus(each), new Decimal(0))
      const [forwards, backwards] = [numbers, numbers.toReversed()].map(list =>
        valueOfSum(list.map(sumOfOne).reduce(add)),
      )
      expect([exact.compare(forwards), backwards]).toEqual([0, forwards])
    }),
  )
  expect(meanOf([0.1, 0.1, 0.1].map(sumOfOne).reduce(add), 3)).toBe(0.1)
})

test('a stored value comes back with its types', () => {
  const leaf = fc.oneof(
    fc.double(),
    fc.bigInt(),
    fc.string(),
    fc.date({ noInvalidDate: true }),
    fc.uint8Array().map(bytes => Buffer.from(bytes)),
    fc.nat().map(n => new Decimal(`${n}.50`)),
  )
  const value = fc.oneof(leaf, fc.array(leaf), fc.dictionary(fc.string(), fc.array(leaf), { noNullPrototype: true }))
  fc.assert(fc.property(value, given => void expect(unpackValue(packValue(given))).toEqual(given)))
})

test('equal keys are one group however they are spelt, and others are not', () => {
  const same = [
    { a: 1.5, b: [5, 'x'] },
    { b: [5n, Buffer.from('x')], a: new Decimal('1.50'), c: undefined },
  ]
  expect(new Set(same.map(groupOf)).size).toBe(1)
  expect(new Set([5, '5', [5], Buffer.of(200), Buffer.of(201), 'null', 50].map(groupOf)).size).toBe(7)
})

test('a key’s zeros count only before its last digit', () => {
  expect(['100', '1.0100', '10.00', '1e-99000'].map(text => groupOf(new Decimal(text)))).toEqual([
    '100',
    '1.01',
    '10',
    `0.${'1'.padStart(99_000, '0')}`,
  ])
})

test('a time in a key is ten digits of base 36', () => {
  fc.assert(
    fc.property(fc.integer({ min: NEVER, max: LATEST_TIME }), time => {
      expect(sortable(time)).toBe((time - NEVER).toString(36).padStart(10, '0'))
    }),
  )
})

test('the members of a distinct set are sent on in parts that any topic takes', () => {
  const { combiner } = windowSender('w', undefined, [{ field: 'n', kind: 'distinct' }], 1000, undefined)
  for (let n = 0; n < 20_000; n++)
    combiner.add({ stamp: { time: 0 }, outgoing: { group: null, partial: [[String(n).padEnd(200)]] } })
  const parts = combiner.drain()
  expect(parts.flatMap(part => part[3][0])).toHaveLength(20_000)
  expect(Math.max(...parts.map(part => JSON.stringify(part).length))).toBeLessThan(128 * 1024)
})

test('days follow a zone whose clocks skip its midnight', () => {
  const found = []
  new WindowGrid(86_400_000, 86_400_000, 'America/Santiago').eachWindow(Date.parse('2024-09-08T12:00:00Z'), (...ends) =>
    found.push(...ends),
  )
  expect(found.map(time => new Date(time).toISOString())).toEqual([
    '2024-09-08T04:00:00.000Z',
    '2024-09-09T03:00:00.000Z',
  ])
})
