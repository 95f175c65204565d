import { loadPlan } from '../compile/compile.js'
import { allSteps, type Plan } from '../compile/plan.js'
import { YamlFile } from '../config/yaml-file.js'
import { stringifyJson } from '../formats/json/stringify.js'
import { createLogger } from '../observability/log.js'
import { Monitor } from '../observability/monitor.js'
import { withRange } from '../run/range.js'
import { differences, differencesText, storyJson, storyText } from '../trial/preview-text.js'
import { sample, withInputFile } from '../trial/sample.js'
import { type Story, tell } from '../trial/story.js'
import { Trial } from '../trial/trial.js'
import { EXIT, print } from './exit.js'

interface Flags {
  records: number
  timeout: number
  input?: string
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
  const patience = new AbortController()
  const timer = setTimeout(() => patience.abort(), flags.timeout)
  stopping.addEventListener('abort', () => patience.abort())
  const chunks = await sample(plan, flags.records, flags.input, new Monitor(plan, logger), patience.signal).finally(
    () => clearTimeout(timer),
  )
  const run = (version: Plan): Promise<Story> =>
    Trial.with(version, { logger, signal: stopping, offline: false }, trial => tell(trial, chunks))
  const story = await run(plan)
  if (old) {
    const found = differences(await run(old), story)
    print(flags.json ? stringifyJson({ differences: found }) : differencesText(found, story.inputs.length))
  } else
    print(
      (flags.json ? storyJson : storyText)(
        story,
        allSteps(plan.steps).map(step => step.name),
      ),
    )
  return EXIT.ok
}
