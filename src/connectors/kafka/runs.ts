/** The time of a plan's tasks, as their group has stored it; and the bounded run that all its replicas take part in. */

import { Invalid } from '../../common/errors.js'
import type { Reporter } from '../../common/ports.js'
import type { TaskTime } from '../../common/time.js'
import { sleep } from '../../common/waiting.js'
import { inputTopicsOf, type Plan, type Stage } from '../../config/compile/plan.js'
import { Resumption, type StoredTime } from '../../core/time/resume.js'
import type { Bounds } from './bounds.js'
import type { Cluster } from './client/cluster.js'
import type { Generation } from './membership.js'
import { peekOffsets, type Stored, stableOffsets } from './offsets.js'
import { groupBy, idOf, type TopicPartition } from './partitions.js'
import type { AssignedTask } from './session.js'

/** What is stored with one of a task's offsets. The times of its other partitions are with theirs. */
export const timeForInput = (time: TaskTime, id: string): TaskTime => ({
  ...time,
  inputs: { ...time.inputs, all: id in time.inputs.all ? { [id]: time.inputs.all[id] } : {} },
})

/** The reverse, for all of a task's partitions. */
function timeOfTask(partitions: TopicPartition[], stored: Map<string, Stored>): TaskTime | undefined {
  const times = partitions.flatMap(each => stored.get(idOf(each))?.time ?? []).sort((a, b) => b.version - a.version)
  const [newest] = times
  const inputs = times.flatMap(({ inputs, run }) =>
    Object.entries(inputs.all).map(([id, input]) => [id, run === newest.run ? input : { ...input, end: undefined }]),
  )
  return newest && { ...newest, inputs: { ...newest.inputs, all: Object.fromEntries(inputs) } }
}

export const taskTimesIn = (partitions: TopicPartition[], stored: Map<string, Stored>): TaskTime[] =>
  [...groupBy(partitions, each => each.partition).values()].flatMap(own => timeOfTask(own, stored) ?? [])

export class Runs {
  /** Fixed once this process has taken part in a bounded run. */
  private number: number | undefined

  constructor(
    private readonly cluster: Cluster,
    private readonly plan: Plan,
    private readonly groupId: string,
    private readonly reporter: Reporter,
  ) {}

  async survey(signal: AbortSignal): Promise<Resumption> {
    const { cluster, plan, groupId, reporter } = this
    const stored = await stableOffsets(
      cluster,
      groupId,
      plan.stages.flatMap(stage => this.partitionsOf(stage)),
      reporter,
      signal,
    )
    return new Resumption(
      plan.stages.flatMap(stage =>
        taskTimesIn(this.partitionsOf(stage), stored).map((time): StoredTime => ({ stage, time })),
      ),
    )
  }

  /** Gives each task its time, with the ends of a bounded run. False if that run is over. */
  async resume(
    tasks: AssignedTask[],
    stored: Map<string, Stored>,
    { counts }: Generation,
    bounds: Bounds,
    signal: AbortSignal,
  ): Promise<boolean> {
    const { plan } = this
    const resumption = await this.survey(signal)
    if (bounds.ends) this.number ??= resumption.nextRun(true)
    const run = this.number ?? resumption.nextRun(false)
    if (resumption.latestRun > run || (resumption.latestRun === run && resumption.isFinished)) return false
    const soon = Date.now() + plan.settings.kafka.transactionTimeoutMs
    for (const task of tasks) {
      const stage = plan.stages[task.stage]
      const moved = task.inputs.find(input => stored.get(input.id)?.setBy === 'another tool')
      if (moved && resumption.hasGoneOn(stage))
        throw new Invalid(
          `another tool has moved the offset of the group "${this.groupId}" on ${moved.id}, so input could be counted twice or not at all. To clear the state and start again, run millrace reset FILE --to earliest. To keep it, run millrace reset FILE --to current --keep-state.`,
        )
      const count = Math.max(...inputTopicsOf(plan, stage).map(topic => counts.get(topic) ?? 0))
      task.time = resumption.timeOf(stage, timeOfTask(task.inputs, stored), task.inputs.map(idOf), count, run, soon)
      for (const input of stage.repartition ? [] : task.inputs)
        task.time.inputs.all[input.id].end ??= bounds.endOf(input)
    }
    return true
  }

  /** Resolves once every task of the last stage has ended the run, on whichever replica. */
  async finished(signal: AbortSignal): Promise<void> {
    const partitions = this.partitionsOf(this.plan.stages.at(-1) as Stage)
    const count = new Set(partitions.map(each => each.partition)).size
    for (let waitMs = 5; ; waitMs = Math.min(250, waitMs * 2)) {
      const times = taskTimesIn(partitions, (await peekOffsets(this.cluster, this.groupId, partitions, signal)).stored)
      if (times.length === count && times.every(time => time.ended >= (this.number as number))) return
      await sleep(waitMs, signal)
    }
  }

  private partitionsOf(stage: Stage): TopicPartition[] {
    return inputTopicsOf(this.plan, stage).flatMap(topic => this.cluster.partitionsOf(topic))
  }
}
