import { createInterface } from 'node:readline/promises'
import { loadPlan } from '../compile/compile.js'
import type { Plan } from '../compile/plan.js'
import { isTime, TIME_EXAMPLE } from '../config/schema.js'
import { YamlFile } from '../config/yaml-file.js'
import { Cluster } from '../kafka/client/cluster.js'
import { Fatal, Invalid, Outage } from '../model/errors.js'
import { unlessAborted } from '../model/waiting.js'
import { createLogger } from '../observability/log.js'
import { Monitor } from '../observability/monitor.js'
import { resetFiles } from '../reset/files.js'
import type { Move, ResetRequest } from '../reset/request.js'
import { TopicReset } from '../reset/topics.js'
import { inspectCluster } from '../run/inspect.js'
import { withRange } from '../run/range.js'
import { grouped } from '../text/numbers.js'
import { renderTable } from '../text/table.js'
import { EXIT, print } from './exit.js'

const SHOWN_MOVES = 50
const PLACES = ['earliest', 'latest', 'current'] as const

interface Flags {
  to: string
  keepState?: boolean
  yes?: boolean
}

function show({ settings, tables }: Plan, moves: Move[], keepsState: boolean): void {
  print(
    renderTable([settings.source.topics ? 'partition' : 'file', 'now', 'after the reset'], moves.slice(0, SHOWN_MOVES)),
  )
  if (moves.length > SHOWN_MOVES) print(`and ${grouped(moves.length - SHOWN_MOVES)} more`)
  const names = tables.map(table => table.name).join(', ')
  if (names)
    print(
      `\nThese tables will be ${keepsState ? 'kept, so input that is read again counts twice' : 'emptied'}: ${names}`,
    )
  print('\nResults and dead letters stay as they are. Input that is read again gives them again.')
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

async function resetTopics(plan: Plan, request: ResetRequest, stopping: AbortSignal): Promise<void> {
  const monitor = new Monitor(plan, createLogger(undefined, true))
  const cluster = new Cluster(plan.settings.kafka)
  try {
    await unlessAborted(inspectCluster(cluster, plan, monitor, stopping, 'reset'), stopping)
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
    async confirm(moves) {
      show(plan, moves, keepState)
      if (!yes) await ask(stopping)
    },
  }
  await (plan.settings.source.topics ? resetTopics : resetFiles)(plan, request, stopping)
  print('The pipeline has been reset.')
  return EXIT.ok
}
