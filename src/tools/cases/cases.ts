import { existsSync, readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { inspect, isDeepStrictEqual } from 'node:util'
import { diffLines } from 'diff'
import { Invalid, messageOf, Outage } from '../../common/errors.js'
import { shortPath } from '../../common/host/paths.js'
import { validate } from '../../config/validate.js'
import { YamlFile } from '../../config/yaml-file.js'
import { parseJson } from '../../formats/json/parse.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { DEFAULT_SINK } from '../../model/piece.js'
import { createLogger } from '../../service/observability/log.js'
import { drive, type Observed, type Subject } from './driver.js'
import { casesSchema, type Expectation } from './schema.js'

const CASES_SUFFIX = /\.cases\.ya?ml$/

export interface CaseResult {
  file: string
  name: string
  /** A diff or a message. Undefined if the case passed. */
  failure: string | undefined
}

/** The cases files at a path: in and below a directory, or beside a pipeline or module. */
export function findCases(path: string): string[] {
  if (!existsSync(path)) throw new Invalid(`there is no ${shortPath(path)}`)
  if (!statSync(path).isDirectory())
    return CASES_SUFFIX.test(path)
      ? [path]
      : ['yaml', 'yml'].map(end => path.replace(/\.\w+$/, `.cases.${end}`)).filter(existsSync)
  const entries = readdirSync(path, { withFileTypes: true }).filter(
    ({ name }) => !name.startsWith('.') && name !== 'node_modules',
  )
  return entries
    .filter(entry => entry.isDirectory() || CASES_SUFFIX.test(entry.name))
    .flatMap(entry => findCases(join(path, entry.name)))
    .sort()
}

function difference(wanted: unknown, found: unknown): string | undefined {
  if (isDeepStrictEqual(wanted, found)) return undefined
  const [before, after] = [wanted, found].map(value =>
    `${inspect(value, { depth: null, sorted: true, compact: false, maxArrayLength: null, maxStringLength: null })}\n`.replace(
      /,$/gm,
      '',
    ),
  )
  const lines = diffLines(before, after).flatMap(({ value, added, removed }) => {
    const sign = (added && '+') || (removed && '-') || ' '
    const part = value
      .trimEnd()
      .split('\n')
      .map(line => `${sign} ${line}`)
    return added || removed || part.length <= 7 ? part : [...part.slice(0, 3), '  …', ...part.slice(-3)]
  })
  return ['- expected, + found', ...lines].join('\n')
}

function compare(
  { results, keys, topics, sinks, rejected, dropped, tables }: Expectation,
  observed: Observed,
): string | undefined {
  const named = [...new Set([...Object.keys(sinks), ...observed.records.map(each => each.sink)])].filter(
    sink => sink !== DEFAULT_SINK,
  )
  const to = (sink: string): Observed['records'] => observed.records.filter(each => each.sink === sink)
  const found = {
    results: observed.results,
    keys: keys && to(DEFAULT_SINK).map(each => each.key),
    topics: topics && to(DEFAULT_SINK).map(each => each.topic),
    sinks: Object.fromEntries(named.map(sink => [sink, to(sink).map(each => each.value)])),
    // A reason matches if it holds the expected text, and a record's number is compared only if it is given.
    rejected: observed.rejected.map(({ record, code, reason }, index) => {
      const wanted = rejected[index]
      return {
        record: wanted && wanted.record === undefined ? undefined : record,
        code,
        reason: wanted && reason.includes(wanted.reason) ? wanted.reason : reason,
      }
    }),
    dropped: dropped && observed.dropped,
    tables: tables && Object.fromEntries(Object.keys(tables).map(name => [name, observed.tables[name]])),
  }
  const [before, after] = [{ results, keys, topics, sinks, rejected, dropped, tables }, found].map(each =>
    parseJson(stringifyJson(each)),
  )
  return difference(before, after)
}

function subjectOf(
  file: YamlFile,
  { pipeline, transformer, env }: { pipeline?: string; transformer?: string; env: Record<string, string> },
): Subject {
  if (pipeline) return { pipeline: file.resolve(pipeline), env }
  if (transformer) return { transformer }
  const beside = ['yaml', 'yml', 'ts', 'mts', 'js', 'mjs']
    .map(extension => file.path.replace(CASES_SUFFIX, `.${extension}`))
    .find(existsSync)
  if (!beside)
    throw new Invalid(
      `${shortPath(file.path)} has no pipeline or module of the same name beside it. Name one with "pipeline:" or "transformer:".`,
    )
  return /\.ya?ml$/.test(beside) ? { pipeline: beside, env } : { transformer: beside }
}

/** Runs every case at a path. Throws Invalid if there is no cases file, or a cases file is not valid. */
export async function* eachCase(path: string, signal?: AbortSignal): AsyncGenerator<CaseResult> {
  const paths = findCases(path)
  if (paths.length === 0)
    throw new Invalid(
      `no cases found at ${shortPath(path)}. Put them beside the pipeline or module, in NAME.cases.yaml.`,
    )
  for (const each of paths) {
    const file = new YamlFile(each)
    const settings = validate(file, casesSchema, file.data)
    try {
      stringifyJson(settings)
    } catch (error) {
      file.report([], messageOf(error))
    }
    file.throwProblems()
    const subject = subjectOf(file, settings)
    const hasParams = [settings, ...settings.cases].some(({ params }) => params !== undefined)
    if ('pipeline' in subject && (hasParams || settings.transformer))
      createLogger(undefined, true).warn(
        `${shortPath(file.path)} tests a pipeline, so "params" and "transformer" have no effect`,
      )
    for (const { name, expect, ...supplies } of settings.cases) {
      const tables =
        'transformer' in subject
          ? { ...Object.fromEntries(Object.keys(expect.tables ?? {}).map(table => [table, {}])), ...supplies.tables }
          : supplies.tables
      const failure = await drive(
        { ...subject, sinks: Object.keys(expect.sinks) },
        { params: settings.params, ...supplies, tables },
        file.path,
        signal,
      ).then(
        observed =>
          expect.error === undefined
            ? compare(expect, observed)
            : `expected an error with "${expect.error}", but there was none`,
        (error: unknown) => {
          if (!(error instanceof Invalid || error instanceof Outage) || signal?.aborted) throw error
          return expect.error !== undefined && error.message.includes(expect.error) ? undefined : error.message
        },
      )
      yield { file: shortPath(file.path), name, failure }
    }
  }
}
