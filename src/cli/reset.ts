import { createInterface } from 'node:readline/promises'
import { Fatal, Invalid, Outage } from '../common/errors.js'
import { grouped } from '../common/text/numbers.js'
import { renderTable } from '../common/text/table.js'
import { unlessAborted } from '../common/time/waiting.js'
import { loadPlan } from '../config/compile/compile.js'
import { withRange } from '../config/plan/backfill.js'
import type { Plan } from '../config/plan/plan.js'
import { tablesOf } from '../config/plan/plan.js'
import { isTime, TIME_EXAMPLE } from '../config/schema.js'
import { YamlFile } from '../config/yaml-file.js'
import { Cluster } from '../connectors/kafka/client/cluster.js'
import { createLogger } from '../service/observability/log.js'
import { Monitor } from '../service/observability/monitor.js'
import { inspectCluster } from '../service/preflight/inspect.js'
import { resetFiles } from '../tools/reset/files.js'
import type { Move, ResetRequest } from '../tools/reset/request.js'
import { TopicReset } from '../tools/reset/topics.js'
import { EXIT, print } from './exit.js'

const SHOWN_MOVES = 50
const PLACES = ['earliest', 'latest', 'current'] as const

interface Flags {
  to: string
  keepState?: boolean
  yes?: boolean
}

function show(plan: Plan, moves: Move[], former: string[], keepsState: boolean): void {
  const { settings } = plan
  print(
    renderTable([settings.source.topics ? 'partition' : 'file', 'now', 'after the reset'], moves.slice(0, SHOWN_MOVES)),
  )
  if (moves.length > SHOWN_MOVES) print(`and ${grouped(moves.length - SHOWN_MOVES)} more`)
  const fate = keepsState ? 'kept, so input that is read again counts twice' : 'emptied'
  const tables = Object.keys(settings.tables)
  const steps = tablesOf(plan).flatMap(table => table.step ?? [])
  if (tables.length > 0) print(`\nThese tables will be ${fate}: ${tables.join(', ')}`)
  if (steps.length > 0) print(`\nThe state of these steps will be ${fate}: ${steps.join(', ')}`)
  if (former.length > 0)
    print(
      `\nThese topics, which the pipeline no longer uses, will be ${keepsState ? 'kept' : 'emptied'}: ${former.join(', ')}`,
    )
  print(
    '\nResults and dead letters stay as they are. Input that is read again gives them again, so do not replay its old dead letters too.',
  )
}

async function ask(stopping: AbortSignal): Promise<void> {
  if (!process.stdin.isTTY)
    throw new Invalid('there is no terminal to ask on, so nothing was changed. To go ahead, add --yes.')
  const terminal = createInterface({ input: process.stdin, output: process.stderr })
  const closed = new Promise<string>(resolve => terminal.once('close', () => resolve('')))
  const answer = await Promise.race([terminal.question('Reset? [y/N] ', { signal: stopping }), closed]).catch(() => '')
  terminal.close()
  if (!/^y(es)?$/i.test(answer.trim())) throw new Fatal('nothing was changed')
}

async function resetTopics(given: Plan, request: ResetRequest, stopping: AbortSignal): Promise<void> {
  const monitor = new Monitor(given, createLogger(undefined, true))
  const cluster = new Cluster(given.settings.kafka)
  try {
    const plan = await unlessAborted(inspectCluster(cluster, given, monitor, stopping, 'reset'), stopping)
    await new TopicReset(plan, cluster, monitor, stopping).run(request)
  } catch (error) {
    throw error instanceof Outage ? new Fatal(`${error.message}. The reset did not finish, so run it again.`) : error
  } finally {
    cluster.close()
  }
}

export async function reset(
  path: string,
  { to, keepState = false, yes }: Flags,
  stopping: AbortSignal,
): Promise<number> {
  const place = PLACES.find(word => word === to)
  if (!place && !isTime(to)) throw new Invalid(`--to must be ${PLACES.join(', ')} or ${TIME_EXAMPLE}`)
  const plan = withRange(await loadPlan(new YamlFile(path)), {})
  const request: ResetRequest = {
    to: place ?? Date.parse(to),
    keepsState: keepState,
    async confirm(moves, former) {
      show(plan, moves, former, keepState)
      if (!yes) await ask(stopping)
    },
  }
  await (plan.settings.source.topics ? resetTopics : resetFiles)(plan, request, stopping)
  print('The pipeline has been reset.')
  return EXIT.ok
}
