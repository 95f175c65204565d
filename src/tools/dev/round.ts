/** What `dev` shows after each save. */

import { statSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { findTsconfig } from 'get-tsconfig'
import { Fatal, formatProblem, Invalid, Outage } from '../../common/errors.js'
import { plural } from '../../common/text/numbers.js'
import { compile } from '../../config/compile/compile.js'
import type { Modules } from '../../config/compile/modules.js'
import { checkTypes } from '../../config/compile/type-check.js'
import { withRange } from '../../config/plan/backfill.js'
import type { Plan } from '../../config/plan/plan.js'
import { YamlFile } from '../../config/yaml-file.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import type { Chunk } from '../../model/chunk.js'
import { createLogger } from '../../service/observability/log.js'
import { Monitor } from '../../service/observability/monitor.js'
import type { CaseResult } from '../cases/cases.js'
import { eachCase, findCases } from '../cases/cases.js'
import { DryRun } from '../preview/dry-run.js'
import { previewOf } from '../preview/preview.js'
import type { Sampling } from '../preview/sample.js'
import { sample, withInputFile } from '../preview/sample.js'
import { previewTable } from '../preview/text.js'

/** Each kind of check fails alone, so that the others are still shown. */
const orProblem = (section: Promise<string>): Promise<string> =>
  section.catch(error =>
    error instanceof Invalid || error instanceof Outage || error instanceof Fatal
      ? `✗ ${error.message}`
      : Promise.reject(error),
  )

async function typeErrors(path: string, modules: Modules): Promise<string> {
  const problems = await checkTypes(path, modules)
  return problems.length === 0
    ? '✓ no type errors'
    : [`✗ ${plural(problems.length, 'type error')}`, ...problems.map(formatProblem)].join('\n')
}

async function caseResults(paths: string[], signal: AbortSignal): Promise<string> {
  const results: CaseResult[] = []
  for (const path of paths) for await (const result of eachCase(path, signal)) results.push(result)
  const failed = results.filter(result => result.failure !== undefined)
  if (results.length === 0) return '- no cases'
  const summary = `${failed.length > 0 ? '✗' : '✓'} cases: ${results.length - failed.length} passed, ${failed.length} failed`
  return [summary, ...failed.map(({ name, failure }) => `  ✗ ${name}\n${failure?.replace(/^/gm, '      ')}`)].join('\n')
}

export class Rounds {
  /** The sample for the preview. It is taken again if the sources' or Kafka's settings change, or if it failed or was empty. */
  private sampled: { of: string; chunks: Promise<Chunk[]> } | undefined

  constructor(
    private readonly path: string,
    private readonly sampling: Sampling,
    private readonly watch: (files: Iterable<string>) => void,
    private readonly stopping: AbortSignal,
  ) {
    watch([resolve(path)])
  }

  /** Runs the type check, the cases and the preview, and gives each section to `show` as soon as it is ready. */
  async run(show: (section: string) => void, signal: AbortSignal): Promise<void> {
    const sections = async (): Promise<string> => {
      const file = new YamlFile(this.path)
      const { plan, modules } = await compile(file)
      const tsconfigs = [file.path, ...modules.files].flatMap(each => findTsconfig(dirname(each)) ?? [])
      this.watch([
        ...modules.inputs,
        ...[...file.named].filter(each => statSync(each, { throwIfNoEntry: false })?.isFile()),
        ...tsconfigs,
      ])
      file.throwProblems()
      const cases = [...new Set([file.path, ...modules.files].flatMap(findCases))]
      const all = [typeErrors(file.path, modules), caseResults(cases, signal), this.preview(plan, signal)]
      await Promise.all(all.map(section => orProblem(section).then(show)))
      return 'Waiting for a change. Ctrl-C ends this.'
    }
    show(await orProblem(sections()))
  }

  private async preview(given: Plan, signal: AbortSignal): Promise<string> {
    const { sampling } = this
    const plan = sampling.input ? withInputFile(given, sampling.input) : withRange(given, {})
    const logger = createLogger(undefined, true)
    const { source, sources, kafka } = plan.settings
    const of = stringifyJson([source, sources, kafka])
    if (this.sampled?.of !== of)
      this.sampled = { of, chunks: sample(plan, sampling, new Monitor(plan, logger), this.stopping) }
    const chunks = await this.sampled.chunks.catch(error => {
      this.sampled = undefined
      throw error
    })
    if (chunks.length === 0) this.sampled = undefined
    const preview = await DryRun.with(plan, { logger, signal, offline: false }, dryRun => previewOf(dryRun, chunks))
    return previewTable(preview, plan)
  }
}
