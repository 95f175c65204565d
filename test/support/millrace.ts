import { randomBytes } from 'node:crypto'
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { onTestFinished } from 'vitest'
import { stringify } from 'yaml'
import { InProcess, planAt } from './in-process.js'
import { end, launch } from './java.js'
import { until } from './wait.js'

export const ROOT = fileURLToPath(new URL('../..', import.meta.url))
export const MAIN = join(ROOT, 'dist/cli/main.js')

/** The options of a test that `npm test` leaves to `npm run test:all`, since it is long or needs more tools. */
export const SLOW = { tags: ['slow'] }

export const uniqueName = () => `t${randomBytes(5).toString('hex')}`
export const range = count => Array.from({ length: count }, (_, n) => n)
export const numbered = (count, from = 0) => range(count).map(n => ({ n: from + n }))
export const jsonLines = values => values.map(value => `${JSON.stringify(value)}\n`).join('')

/** A step that runs some statements on each `record`, whose value is `v`, and keeps it. */
export const each = (body, name = 'step') => ({
  name,
  code: `export default async (records, context) => { for (const record of records) { const v = record.value; ${body} }\n return { results: records } }`,
})

/** A running command, which is ended with the test. */
export class Process {
  stdout = ''
  stderr = ''

  constructor(command, args, { env = {}, cwd = ROOT } = {}) {
    this.child = launch(command, args, { cwd, env: { ...process.env, ...env }, stdio: ['ignore', 'pipe', 'pipe'] })
    for (const stream of ['stdout', 'stderr'])
      this.child[stream].setEncoding('utf8').on('data', text => (this[stream] += text))
    this.done = new Promise(resolve =>
      this.child.on('close', status => resolve({ status, stdout: this.stdout, stderr: this.stderr })),
    )
    onTestFinished(() => this.kill())
  }

  get running() {
    return this.child.exitCode === null && this.child.signalCode === null
  }

  kill(signal = 'SIGKILL') {
    return end(this.child, signal).then(() => this.done)
  }

  until(condition, seconds = 60) {
    return until(condition, () => `${condition}\n${this.stderr.slice(-3000)}`, seconds)
  }

  logs(text) {
    return this.until(() => this.stderr.includes(text))
  }

  async url(path) {
    return `http://127.0.0.1:${await this.until(() => /"port":(\d+)/.exec(this.stderr)?.[1])}${path}`
  }

  async get(path) {
    const response = await fetch(await this.url(path))
    return { status: response.status, text: await response.text() }
  }

  ready() {
    return this.until(async () => (await this.get('/readyz')).status === 200)
  }

  /** The sum of a metric's samples whose labels include some text, or undefined if there are none. */
  async metric(name, label = '') {
    const lines = (await this.get('/metrics')).text
      .split('\n')
      .filter(line => line.startsWith(`${name}{`) && line.includes(label))
    return lines.length === 0 ? undefined : lines.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0)
  }
}

/** A folder that is removed with the test. A file's contents are bytes, text, or data to write as YAML. */
export class Folder {
  constructor(files = {}, atEnd = onTestFinished) {
    this.root = mkdtempSync(join(tmpdir(), 'millrace-test-'))
    atEnd(() => rmSync(this.root, { recursive: true, force: true, maxRetries: 5 }))
    this.write(files)
  }

  path(name) {
    return join(this.root, name)
  }

  write(files) {
    for (const [name, contents] of Object.entries(files)) {
      mkdirSync(dirname(this.path(name)), { recursive: true })
      writeFileSync(
        this.path(name),
        typeof contents === 'string' || Buffer.isBuffer(contents) ? contents : stringify(contents, { lineWidth: 0 }),
      )
    }
  }

  start(args = ['run', 'pipeline.yaml'], env = {}) {
    return new Process(process.execPath, [MAIN, ...args], { cwd: this.root, env })
  }

  /** Starts the pipeline in this process. */
  async embed(options = {}) {
    return new InProcess(await planAt(this.path('pipeline.yaml')), options)
  }

  /** Runs it there to its end. */
  async execute(options = {}) {
    const result = await (await this.embed(options)).done
    if (result.outcome !== 'finished') throw new Error(`the run has ${result.outcome}\n${result.stderr.slice(-3000)}`)
    return result
  }

  async millrace(...args) {
    const command = this.start(args)
    await command.until(() => !command.running, 150)
    return command.done
  }

  /** Throws, with the log, unless the exit code is the expected one. */
  async expectExit(status, ...args) {
    const result = await this.millrace(...(args.length > 0 ? args : ['run', 'pipeline.yaml']))
    if (result.status !== status)
      throw new Error(`exit ${result.status}, not ${status}\n${result.stdout}${result.stderr.slice(-3000)}`)
    return result
  }

  run(...args) {
    return this.expectExit(0, ...args)
  }

  files(directory) {
    const names = existsSync(this.path(directory)) ? readdirSync(this.path(directory)) : []
    return names
      .filter(name => !name.startsWith('.'))
      .sort()
      .map(name => this.path(join(directory, name)))
  }

  text(directory) {
    return this.files(directory)
      .map(path => readFileSync(path, 'utf8'))
      .join('')
  }

  lines(directory = 'out') {
    return this.text(directory)
      .split('\n')
      .filter(Boolean)
      .map(line => JSON.parse(line))
  }
}

/** Settings laid over others, one level deep. */
export const merged = (base, more) =>
  Object.fromEntries(
    Object.entries({ ...base, ...more }).map(([key, value]) => [
      key,
      base[key]?.constructor === Object ? { ...base[key], ...value } : value,
    ]),
  )

export const filePipeline = (settings = {}) =>
  merged(
    {
      name: 'test',
      source: { directory: 'in' },
      sink: { directory: 'out' },
      deadLetter: { directory: 'dead' },
      workers: 1,
      http: { port: 0 },
    },
    settings,
  )

/** A folder with a pipeline from `in` to `out` and `dead`. */
export const fileJob = (files, settings = {}) => new Folder({ 'pipeline.yaml': filePipeline(settings), ...files })
