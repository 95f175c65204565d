/** The time of a plan's tasks, as their group has stored it; and the bounded run that all its replicas take part in. */

import { groupBy } from '../../../common/collections.js'
import { Fatal, Invalid } from '../../../common/errors.js'
import { inputTopicsOf, type Plan, type Stage } from '../../../config/plan/plan.js'
import { Resumption, type StoredTime } from '../../../core/time/resume.js'
import type { Reporter } from '../../../model/ports.js'
import type { TaskTime } from '../../../model/time.js'
import type { Cluster } from '../client/cluster.js'
import { idOf, type TopicPartition } from '../client/partitions.js'
import type { Generation } from '../group/membership.js'
import type { Stored } from '../group/offset-metadata.js'
import { firstCountOf, peekOffsets, stableOffsets } from '../group/offsets.js'
import { ACCEPT, START_AGAIN } from '../state/topic-id-check.js'
import { awaitOthers, type Bounds } from './bounds.js'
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

  /** The stored offsets of every stage. */
  private offsets(signal: AbortSignal): Promise<Map<string, Stored>> {
    const { cluster, plan, groupId, reporter } = this
    const partitions = plan.stages.flatMap(stage => this.partitionsOf(stage))
    return stableOffsets(cluster, groupId, partitions, reporter, signal)
  }

  async survey(signal: AbortSignal): Promise<Resumption> {
    return this.resumptionOf(await this.offsets(signal))
  }

  /** Gives each task its time, with the ends of a bounded run. False if that run is over. */
  async resume(tasks: AssignedTask[], { counts }: Generation, bounds: Bounds, signal: AbortSignal): Promise<boolean> {
    const { plan } = this
    const stored = await this.offsets(signal)
    const resumption = this.resumptionOf(stored)
    if (bounds.ends) this.number ??= resumption.nextRun(true)
    const run = this.number ?? resumption.nextRun(false)
    if (resumption.finishedRun >= run) return false
    if (resumption.latestRun > run)
      throw new Fatal(
        `another process with other settings, such as a service, has taken over the group "${this.groupId}" before this run reached its end. Stop that process, and run again.`,
      )
    const soon = Date.now() + plan.settings.kafka.transactionTimeoutMs
    for (const task of tasks) {
      const stage = plan.stages[task.stage]
      const moved = task.inputs.find(input => stored.get(input.id)?.setBy === 'another tool')
      if (moved && resumption.hasGoneOn(stage))
        throw new Invalid(
          `another tool has moved the offset of the group "${this.groupId}" on ${moved.id}, so input could be counted twice or not at all. To clear the state and start again, run ${START_AGAIN}. To keep it, run ${ACCEPT} --keep-state.`,
        )
      const starting = {
        stage,
        stored: timeOfTask(task.inputs, stored),
        inputs: task.inputs.map(idOf),
        tasks: Math.max(...inputTopicsOf(plan, stage).map(topic => counts.get(topic) ?? 0)),
        isAdded: task.inputs.some(input => input.partition >= firstCountOf(this.cluster, input.topic, stored)),
      }
      const time = resumption.timeOf(starting, run, soon)
      // A topic that is new to a task which has ended the run is left for the next run.
      for (const input of stage.repartition ? [] : task.inputs)
        time.inputs.all[input.id].end ??= time.ended >= run ? 0 : bounds.endOf(input)
      task.time = time
    }
    return true
  }

  /** Resolves once every task of the last stage has ended the run, on whichever replica. */
  async finished(signal: AbortSignal): Promise<void> {
    const { cluster, groupId, reporter } = this
    const partitions = this.partitionsOf(this.plan.stages.at(-1) as Stage)
    const tasks = [...groupBy(partitions, each => each.partition).values()]
    const unfinished = async (): Promise<TopicPartition[]> => {
      const { stored } = await peekOffsets(cluster, groupId, partitions, signal)
      return tasks.filter(own => (timeOfTask(own, stored)?.ended ?? 0) < (this.number as number)).flat()
    }
    await awaitOthers(unfinished, reporter, signal)
  }

  private resumptionOf(stored: Map<string, Stored>): Resumption {
    const { stages } = this.plan
    const times = stages.flatMap(stage => {
      const partitions = this.partitionsOf(stage)
      // A stage has fewer tasks than it had, if its largest topic has been taken away.
      const tasks = new Set(partitions.map(each => each.partition)).size
      return taskTimesIn(partitions, stored).map(
        (time): StoredTime => ({ stage, time: { ...time, tasks: Math.min(time.tasks, tasks) } }),
      )
    })
    return new Resumption(times, stages[0].time)
  }

  private partitionsOf(stage: Stage): TopicPartition[] {
    return inputTopicsOf(this.plan, stage).flatMap(topic => this.cluster.partitionsOf(topic))
  }
}
