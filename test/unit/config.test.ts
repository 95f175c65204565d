import { Ajv } from 'ajv'
import { describe, expect, test } from 'vitest'
import { parse } from 'yaml'
import { measureMachine } from '../../src/config/cgroups.js'
import { loadPlan } from '../../src/config/compile/compile.js'
import { jsonSchema } from '../../src/config/json-schema.js'
import { loadSettings } from '../../src/config/load.js'
import { sizeResources } from '../../src/config/machine.js'
import { YamlFile } from '../../src/config/yaml-file.js'
import { compileExpression } from '../../src/steps/runtime/expression.js'
import { Folder, filePipeline } from '../support/millrace.js'

const BASE = 'name: p\nsource: { topics: [in] }\nsink: { topic: out }\ndeadLetter: { topic: dead }\n'

const load = async (contents, env = {}) =>
  loadPlan(new YamlFile(new Folder({ 'p.yaml': contents }).path('p.yaml'), undefined, env))
const problemsOf = (contents, env) =>
  load(contents, env).then(
    () => [],
    error => error.message.replace(/\S*p\.yaml/g, '').split('\n'),
  )

describe('a wrong pipeline file', () => {
  test('gets every problem at once, each with its line and a suggestion', async () => {
    const text = `${BASE}wrokers: 2\nbatch: { maxRecords: many }\nsteps:\n  - transformer: credit-card-typ\n  - filter: value.a = 1\n  - to: nowhere\n  - {}\n`
    expect(await problemsOf(text)).toEqual([
      ':5:1  wrokers: unknown key. Did you mean "workers"?',
      ':6:10  batch.maxRecords: expected a number',
      ':8:5  steps[0].transformer: no transformer named "credit-card-typ". Did you mean "credit-card-type"?',
      ':9:5  steps[1].filter: not a JavaScript expression: "=" assigns. To compare, write "==="',
      ':10:5  steps[2].to: no sink named "nowhere". Known: default.',
      expect.stringContaining(':11:5  steps[3]: needs one of: transformer'),
    ])
  })

  test('still has its steps checked when a required key is missing', async () => {
    const problems = await problemsOf(
      'name: p\nsource: { topics: [in] }\nsink: { topic: out }\nsteps: [{ transformer: identty }]\n',
    )
    expect(problems).toEqual([
      expect.stringContaining('deadLetter: this key is required'),
      expect.stringContaining('Did you mean "identity"?'),
    ])
  })

  test.each([
    [{ source: { directory: 'out' } }, 'would read its own output'],
    [{ deadLetter: { directory: 'out' } }, 'already used by sink'],
    [{ tables: { t: null }, batch: { spread: true } }, 'cannot be on with tables'],
    [{ source: { end: 'latest' } }, 'applies only to topics'],
    [{ source: { format: 'jsn' } }, 'Did you mean "json"?'],
    [{ source: { encoding: 'klingon' } }, 'unknown encoding'],
    [{ sink: { format: 'avro' } }, 'Avro output needs a schema'],
    [{ sink: { schema: { type: 'nonsense' } } }, 'not a valid Avro schema'],
    [{ steps: [{ route: [{ steps: [] }, { when: 'true' }] }] }, 'must come last'],
    [{ steps: [{ set: { 'a.b': 1 } }] }, 'JSON Pointer'],
    [{ steps: [{ filter: '[1].some(({ a }, b) => a + b + valeu.a)' }] }, 'Did you mean "value"?'],
    [{ steps: [{ code: 'export const a = 1' }] }, 'no default export'],
    [{ steps: [{ code: 'import x from "absent"\nexport default x' }] }, 'cannot find "absent"'],
    [{ kafka: { sasl: { mechanism: 'plain', username: 'u' } } }, 'sasl.password: this key is required'],
  ])('%j', async (settings, message) => {
    expect((await problemsOf(filePipeline(settings))).join()).toContain(message)
  })

  test('never shows a value that may be a secret', async () => {
    expect(
      (await problemsOf(`${BASE}kafka: { sasl: { mechanism: plain, username: u, password: 31337 } }`)).join(),
    ).not.toContain('31337')
  })
})

test('environment variables are replaced in values, but not in code', async () => {
  const text = `${BASE}workers: \${N}\ndescription: \${A:-x} $\${B}\nkafka: { clientId: "\${N}" }\nsteps: [{ filter: "\`\${key}\`" }]`
  const plan = await load(text, { N: '3' })
  expect([
    plan.workers,
    plan.settings.description,
    plan.settings.kafka.clientId,
    plan.stages[0].body[0].step.test.code,
  ]).toEqual([3, 'x ${B}', '3', '`${key}`'])
  expect(await problemsOf(`${BASE}workers: \${N}`)).toEqual([
    expect.stringContaining(':5:1  workers: the environment variable N is not set'),
  ])
})

test.each([
  ['a byte-order mark', text => Buffer.from(`\ufeff${text}`)],
  ['CRLF', text => text.replaceAll('\n', '\r\n')],
  ['UTF-16', text => Buffer.from(`\ufeff${text}`, 'utf16le')],
  ['big-endian UTF-16 with no mark', text => Buffer.from(text, 'utf16le').swap16()],
])('a pipeline file may have %s', async (_, save) => {
  expect((await load(save(`${BASE}description: café\n`))).settings.description).toBe('café')
})

test.each([
  [
    'value.a.b > 1 && value["c d"]?.[0]',
    [
      ['a', 'b'],
      ['c d', '0'],
    ],
  ],
  ['value.name.trim().length', [['name']]],
  ['value.map[key]', [['map']]],
  ['key !== null', []],
  ['Object.keys(value).length', undefined],
  ['value.hasOwnProperty("a")', undefined],
  ['({ value }).value.a', undefined],
  ['eval("value.a")', undefined],
])('the fields of %s', (code, fields) => {
  expect(compileExpression(undefined, [], code).fields).toEqual(fields)
})

const MB = 2 ** 20
test.each([
  ['version 2', '0::/', { 'cpu.max': '50000 100000', 'memory.max': 512 * MB, 'memory.high': 64 * MB }],
  [
    'version 2, nested',
    '0::/pod/app',
    {
      'pod/cpu.max': '100000 100000',
      'pod/app/cpu.max': 'max 100000',
      'pod/memory.max': 512 * MB,
      'pod/app/memory.max': 'max',
    },
  ],
  [
    'version 1, with a soft limit, and the container’s cgroup at the top',
    '5:memory:/docker/1\n4:cpu,cpuacct:/docker/1\n0::/',
    {
      'cpu/cpu.cfs_quota_us': 50000,
      'cpu/cpu.cfs_period_us': 100000,
      'memory/memory.limit_in_bytes': 512 * MB,
      'memory/memory.soft_limit_in_bytes': 64 * MB,
    },
  ],
  [
    'version 1, nested',
    '5:memory:/a/b\n4:cpu:/c',
    {
      'cpu/cpu.cfs_quota_us': -1,
      'cpu/cpu.cfs_period_us': 100000,
      'cpu/c/cpu.cfs_quota_us': 1000,
      'cpu/c/cpu.cfs_period_us': 100000,
      'memory/a/memory.limit_in_bytes': 512 * MB,
      'memory/a/b/memory.limit_in_bytes': 2n ** 63n - 4096n,
    },
  ],
])('the hard limits of a cgroup are found under %s', (_, own, files) => {
  const entries = Object.entries(files).map(([name, text]) => [`sys/fs/cgroup/${name}`, `${text}\n`])
  const { root } = new Folder({ 'proc/self/cgroup': `${own}\n`, ...Object.fromEntries(entries) })
  expect(measureMachine(root)).toEqual({ cores: 1, memoryMb: 512 })
})

test('workers and their memory fit a container’s limits', () => {
  expect(measureMachine(new Folder().root).memoryMb).toBe(Number.POSITIVE_INFINITY)
  const sized = machine => sizeResources({ resources: {} }, machine)
  expect(sized({ cores: 2, memoryMb: 1024 })).toMatchObject({ workers: 2, workerMemoryMb: 400 })
  expect(sized({ cores: 64, memoryMb: 512 }).workers).toBe(3)
})

test('the JSON Schema takes a good file, with variables, and refuses a wrong key', () => {
  const isValid = new Ajv({ strict: false, validateFormats: false }).compile(jsonSchema())
  const verdicts = [
    `${BASE}workers: \${N}\nsteps: [{ route: [{ steps: [{ set: { /a: 1 } }] }] }]`,
    `${BASE}wrokers: 1`,
  ].map(text => isValid(parse(text)))
  expect(verdicts).toEqual([true, false])
})

test('a key that is merged in is found, at the place where it is written', () => {
  const file = new YamlFile('p.yaml', 'a: &a { x: { y: 1 } }\nb: &b { <<: *a }\nc: { <<: [{ z: 1 }, *b] }\n')
  expect([['x', 'y'], ['z'], ['w']].map(path => file.has(['c', ...path]))).toEqual([true, true, false])
  expect(file.where(['c', 'x'])).toBe('p.yaml:1:9  c.x')
})

test('a dataset named headers has a path, and a header named file has none', () => {
  const more =
    'datasets: { headers: { file: a.csv, key: /a } }\nservices: { s: { url: "http://localhost", headers: { file: a } } }\n'
  const folder = new Folder({ 'p.yaml': BASE + more })
  const { datasets, services } = loadSettings(new YamlFile(folder.path('p.yaml')))
  expect([datasets.headers.file, services.s.headers.file]).toEqual([folder.path('a.csv'), 'a'])
})
