import { loadPlan } from '../config/compile/compile.js'
import { withRange } from '../config/plan/backfill.js'
import type { Plan } from '../config/plan/plan.js'
import { YamlFile } from '../config/yaml-file.js'
import { stringifyJson } from '../formats/json/stringify.js'
import { createLogger } from '../service/observability/log.js'
import { Monitor } from '../service/observability/monitor.js'
import { DryRun } from '../tools/preview/dry-run.js'
import { type Preview, previewOf } from '../tools/preview/preview.js'
import type { Sampling } from '../tools/preview/sample.js'
import { sample, withInputFile } from '../tools/preview/sample.js'
import { differences, differencesText, previewJson, previewTable } from '../tools/preview/text.js'
import { EXIT, print } from './exit.js'
import type { DebugFlags } from './shared-flags.js'
import { awaitDebugger } from './shared-flags.js'

interface Flags extends Sampling, DebugFlags {
  against?: string
  json?: boolean
}

export async function preview(path: string, flags: Flags, stopping: AbortSignal): Promise<number> {
  const load = async (file: string): Promise<Plan> => {
    const plan = await loadPlan(new YamlFile(file))
    return flags.input ? withInputFile(plan, flags.input) : withRange(plan, {})
  }
  const plan = await load(path)
  const old = flags.against === undefined ? undefined : await load(flags.against)
  const logger = createLogger(undefined, true)
  const chunks = await sample(plan, flags, new Monitor(plan, logger), stopping)
  await awaitDebugger(flags)
  const run = (version: Plan): Promise<Preview> =>
    DryRun.with(version, { logger, signal: stopping, offline: false }, dryRun => previewOf(dryRun, chunks))
  const preview = await run(plan)
  if (old) {
    const found = differences(await run(old), preview)
    print(flags.json ? stringifyJson({ differences: found }) : differencesText(found, preview.inputs.length))
  } else print((flags.json ? previewJson : previewTable)(preview, plan))
  return EXIT.ok
}
