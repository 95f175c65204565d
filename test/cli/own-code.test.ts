import { once } from 'node:events'
import { SourceMap } from 'node:module'
import { setTimeout } from 'node:timers/promises'
import { pathToFileURL } from 'node:url'
import { pino } from 'pino'
import { expect, onTestFinished, test, vi } from 'vitest'
import WebSocket from 'ws'
import { chain } from '../../dist/index.js'
import { start } from '../../dist/run.js'
import { tryRecords } from '../../dist/testing.js'
import { Folder, fileJob, filePipeline, jsonLines, numbered, range, SLOW } from '../support/millrace.js'
import { until } from '../support/wait.js'

const INPUT = { 'in/a.jsonl': jsonLines(numbered(1)) }
const OWN = { steps: [{ transformer: './step.ts' }] }

test('the nearest tsconfig.json gives paths, decorators and strictness', async () => {
  const job = fileJob(
    {
      ...INPUT,
      'base/tsconfig.json':
        '{ "compilerOptions": { "experimentalDecorators": true, "paths": { "@lib/*": ["../lib/*"] } } } // shared',
      'tsconfig.json':
        '{ "extends": "./base/tsconfig.json", "compilerOptions": { "strict": true, "noUncheckedIndexedAccess": true, "moduleResolution": "node" } }',
      'globals.d.ts': 'type Name = string',
      'lib/field.ts':
        'export const names: Name[] = []\nexport const Field = (_: object, name: string) => void names.push(name)',
      'lib/order.ts': 'import { Field } from "@lib/field"\nexport class Order { @Field id = 0 }',
      'step.ts':
        'import { names } from "@lib/field"\nimport "@lib/order"\nexport default () => ({ results: [{ value: names[0].length }] })',
    },
    OWN,
  )
  await job.execute()
  expect(job.lines()).toEqual([2])
  expect((await job.expectExit(2, 'check', 'pipeline.yaml')).stderr).toMatch(
    /^step.ts:3:\d+: Object is possibly 'undefined'.\n$/,
  )
})

test('with no tsconfig.json, code for tsc --strict passes, and so does code with no annotations', SLOW, async () => {
  const strict =
    'export default async (records: object[]) => { const results = []; for (const r of records) results.push(r); if (!records) (await (await fetch("")).json()).a; return { results } }'
  const loose =
    'export default records => { let last; last = records.length > 0 ? "a" : 1; last.toFixed?.(); return { results: records } }'
  for (const code of [strict, loose])
    expect((await fileJob({ ...INPUT, 'step.ts': code }, OWN).run('check', 'pipeline.yaml')).stdout).toContain(
      'is fine',
    )
})

test.each([
  ['run', '--inspect-wait=0'],
  ['preview', '--inspect=0'],
])('%s %s stops at a breakpoint in TypeScript, for longer than the batch timeout', SLOW, async (command, flag) => {
  const source =
    'type Unused = string\n\nexport default (records: object[]) => {\n  const seen: number = records.length\n  return { results: [{ value: seen }] }\n}'
  const job = fileJob({ ...INPUT, 'step.ts': source }, { ...OWN, batch: { timeoutMs: 100 } })
  const run = job.start([command, 'pipeline.yaml', flag])
  const socket = new WebSocket(await run.until(() => /ws:\S+/.exec(run.stderr)?.[0]))
  const messages = []
  socket.on('message', text => messages.push(JSON.parse(text)))
  await once(socket, 'open')
  const next = test =>
    until(() => {
      const at = messages.findIndex(test)
      return at >= 0 && messages.splice(at, 1)[0]
    })
  let ids = 0
  const ask = async (method, params) => {
    const id = ++ids
    socket.send(JSON.stringify({ id, method, params }))
    return (await next(message => message.id === id)).result
  }
  const paused = async () => (await next(message => message.method === 'Debugger.paused')).params
  await ask('Debugger.enable')
  // This is how editors get their breakpoints in before a mapped script runs.
  const { breakpointId } = await ask('Debugger.setInstrumentationBreakpoint', {
    instrumentation: 'beforeScriptWithSourceMapExecution',
  })
  await ask('Runtime.runIfWaitingForDebugger')
  let script = (await paused()).data
  for (; !script.url.startsWith('millrace-module'); script = (await paused()).data) await ask('Debugger.resume')
  const payload = JSON.parse(Buffer.from(script.sourceMapURL.split(',')[1], 'base64').toString())
  expect(new URL(payload.sources[0], payload.sourceRoot).href).toBe(pathToFileURL(job.path('step.ts')).href)
  const map = new SourceMap(payload)
  const lineNumber = range(30).find(line => map.findEntry(line, 99).originalLine === 4)
  await ask('Debugger.removeBreakpoint', { breakpointId })
  await ask('Debugger.setBreakpoint', { location: { scriptId: script.scriptId, lineNumber } })
  await ask('Debugger.resume')
  const [{ callFrameId }] = (await paused()).callFrames
  await setTimeout(600)
  expect((await ask('Debugger.evaluateOnCallFrame', { callFrameId, expression: 'seen' })).result.value).toBe(1)
  socket.close()
  const { status, stdout } = await run.done
  expect([status, stdout]).toEqual([0, expect.not.stringContaining('timeout')])
})

test('an imported transformer runs in this thread, and a record can name its topic', async () => {
  const lookUp = vi.fn(value => value * 2)
  expect(
    (
      await tryRecords(
        chain().map(value => lookUp(value)),
        { input: [1, 2] },
      )
    ).results,
  ).toEqual([2, 4])
  expect(lookUp).toHaveBeenCalledTimes(2)
  const transformer = records => ({ results: records.map(record => ({ ...record, value: record.origin.topic })) })
  expect((await tryRecords({ transformer }, { records: [{ value: 1, topic: 'db.users' }] })).results).toEqual([
    'db.users',
  ])
})

test('two pipelines run in one program, each with its metrics, and leave the process alone', async () => {
  const [lines, listeners] = [[], process.listenerCount('SIGTERM')]
  const logger = pino({}, { write: line => lines.push(JSON.parse(line)) })
  const [first, second] = [fileJob(INPUT), new Folder({ 'in/a.jsonl': jsonLines(numbered(2)) })]
  const bounded = await start(first.path('pipeline.yaml'), { logger })
  const service = await start(filePipeline({ name: 'other', source: { watch: true }, http: { port: undefined } }), {
    logger,
    directory: second.root,
  })
  onTestFinished(() => service.stop())
  expect(await bounded.done).toMatchObject({ outcome: 'finished', totals: { out: 1 } })
  await until(async () => (await service.registry.metrics()).includes('millrace_records_in_total{pipeline="other"} 2'))
  expect(await service.registry.metrics()).toContain('millrace_ready{pipeline="other"} 1')
  expect([await service.stop(), process.listenerCount('SIGTERM'), lines.filter(line => line.port)]).toMatchObject([
    { outcome: 'stopped' },
    listeners,
    [],
  ])
  await expect(start({ name: 'x' })).rejects.toMatchObject({
    code: 'MILLRACE_INVALID',
    problems: expect.arrayContaining([expect.objectContaining({ where: 'source' })]),
  })
  const { done } = await start(filePipeline({ http: undefined }), { logger, directory: new Folder().root })
  await expect(done).rejects.toMatchObject({ code: 'MILLRACE_INVALID' })
})

test('dev follows an import, outlives a mistake, keeps its sample and writes nothing', SLOW, async () => {
  const job = fileJob(
    {
      ...INPUT,
      'lib/word.ts': 'export const word: string = "first"',
      'step.ts':
        'import { word } from "./lib/word.js"\nexport default records => ({ results: records.map(r => ({ ...r, value: { said: word + r.value.n } })) })',
      'pipeline.cases.yaml': {
        cases: [{ name: 'says it', input: [{ n: 1 }], expect: { results: [{ said: 'first1' }] } }],
      },
    },
    OWN,
  )
  const dev = job.start(['dev', 'pipeline.yaml'])
  const shows = async (...texts) => {
    await dev.until(() => texts.every(text => dev.stdout.includes(text)), 20)
    dev.stdout = ''
  }
  await shows('no type errors', '1 passed', 'first0')
  job.write({ 'lib/word.ts': 'export const = ' })
  await shows('word.ts:1:')
  job.write({ 'lib/word.ts': 'export const word: number = "second"', 'in/a.jsonl': '{"n":9}\n' })
  await shows('1 type error', '✗ says it', 'second0')
  expect([(await dev.kill('SIGINT')).status, job.files('out')]).toEqual([0, []])
})
