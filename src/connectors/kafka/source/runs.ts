/** The time of a plan's tasks, as their group has stored it; and the bounded run that all its replicas take part in. */

import { groupBy } from '../../../common/collections.js'
import { Fatal, Invalid } from '../../../common/errors.js'
import { inputTopicsOf, type Plan } from '../../../config/plan/plan.js'
import type { Stage } from '../../../config/plan/stage.js'
import { isLastStage, readsSource } from '../../../config/plan/stage.js'
import { Resumption, type StoredTime } from '../../../core/time/resume.js'
import type { TaskId } from '../../../model/origin.js'
import type { Reporter } from '../../../model/ports.js'
import type { TaskTime } from '../../../model/time.js'
import type { Cluster } from '../client/cluster.js'
import { idOf, type TopicPartition } from '../client/partitions.js'
import type { TopicInput } from '../fetching/fetcher.js'
import type { Generation } from '../group/membership.js'
import type { StoredOffset } from '../group/offset-metadata.js'
import { firstCountOf, peekOffsets, stableOffsets } from '../group/offsets.js'
import { ACCEPT, START_AGAIN } from '../state/topic-id-check.js'
import { awaitOthers, type Bounds } from './bounds.js'

/** A task of this replica's, with the partitions that the task reads. */
export type AssignedTask = TaskId & { inputs: TopicInput[]; time?: TaskTime }

/** The part of a task's time that is stored with one partition's offset. Each partition's watermark goes with its own offset. */
export function timeForInput(time: TaskTime, id: string): TaskTime {
  const { byName } = time.inputs
  return { ...time, inputs: { ...time.inputs, byName: id in byName ? { [id]: byName[id] } : {} } }
}

/** Puts a task's time together again from the offsets of all its partitions. */
function timeOfTask(partitions: TopicPartition[], stored: Map<string, StoredOffset>): TaskTime | undefined {
  const times = partitions.flatMap(each => stored.get(idOf(each))?.time ?? []).sort((a, b) => b.version - a.version)
  const [newest] = times
  const inputs = times.flatMap(({ inputs, run }) =>
    Object.entries(inputs.byName).map(([id, input]) => [
      id,
      run === newest.run ? input : { ...input, endOffset: undefined },
    ]),
  )
  return newest && { ...newest, inputs: { ...newest.inputs, byName: Object.fromEntries(inputs) } }
}

export const taskTimesIn = (partitions: TopicPartition[], stored: Map<string, StoredOffset>): TaskTime[] =>
  [...groupBy(partitions, each => each.partition).values()].flatMap(own => timeOfTask(own, stored) ?? [])

export class Runs {
  /** The run's number, which is fixed once this process has taken part in a bounded run. */
  private number: number | undefined

  constructor(
    private readonly cluster: Cluster,
    private readonly currentPlan: () => Plan,
    private readonly groupId: string,
    private readonly reporter: Reporter,
  ) {}

  private get plan(): Plan {
    return this.currentPlan()
  }

  /** The stored offsets of every stage. */
  private offsets(signal: AbortSignal): Promise<Map<string, StoredOffset>> {
    const { cluster, plan, groupId, reporter } = this
    const partitions = plan.stages.flatMap(stage => this.partitionsOf(stage))
    return stableOffsets(cluster, groupId, partitions, reporter, signal)
  }

  async survey(signal: AbortSignal): Promise<Resumption> {
    return this.resumptionOf(await this.offsets(signal))
  }

  /** Sets each task's `time`, with the end offsets of a bounded run. Returns false if that run is already over. */
  async resume(tasks: AssignedTask[], { counts }: Generation, bounds: Bounds, signal: AbortSignal): Promise<boolean> {
    const { plan } = this
    const stored = await this.offsets(signal)
    const resumption = this.resumptionOf(stored)
    if (bounds.ends) this.number ??= resumption.nextRun(true)
    const run = this.number ?? resumption.nextRun(false)
    if (resumption.completedRun >= run) return false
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
      if (readsSource(stage))
        for (const input of task.inputs)
          time.inputs.byName[input.id].endOffset ??= time.endedRun >= run ? 0 : bounds.endOf(input)
      task.time = time
    }
    return true
  }

  /** Resolves once every task of the last stages has ended the run, on whichever replica. */
  async finished(signal: AbortSignal): Promise<void> {
    const { cluster, groupId, reporter } = this
    const tasks = this.plan.stages
      .filter(isLastStage)
      .flatMap(stage => [...groupBy(this.partitionsOf(stage), each => each.partition).values()])
    const partitions = tasks.flat()
    const unfinished = async (): Promise<TopicPartition[]> => {
      const { stored } = await peekOffsets(cluster, groupId, partitions, signal)
      return tasks.filter(own => (timeOfTask(own, stored)?.endedRun ?? 0) < (this.number as number)).flat()
    }
    await awaitOthers(unfinished, reporter, signal)
  }

  private resumptionOf(stored: Map<string, StoredOffset>): Resumption {
    const { stages } = this.plan
    const times = stages.flatMap(stage => {
      const partitions = this.partitionsOf(stage)
      // A stage has fewer tasks than it had, if its largest topic has been taken away.
      const tasks = new Set(partitions.map(each => each.partition)).size
      return taskTimesIn(partitions, stored).map(
        (time): StoredTime => ({ stage, time: { ...time, tasks: Math.min(time.tasks, tasks) } }),
      )
    })
    return new Resumption(this.plan, times)
  }

  private partitionsOf(stage: Stage): TopicPartition[] {
    return inputTopicsOf(this.plan, stage).flatMap(topic => this.cluster.partitionsOf(topic))
  }
}
