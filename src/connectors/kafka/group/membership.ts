import { randomUUID } from 'node:crypto'
import { Fatal, Invalid, Outage } from '../../../common/errors.js'
import { Backoff, sleep, unlessAborted } from '../../../common/time/waiting.js'
import type { Reporter } from '../../../model/ports.js'
import { partitionCount } from '../admin/topics.js'
import { type Cluster, type Coordinator, nameOf } from '../client/cluster.js'
import { CODE, check, errorFor, hasCode } from '../client/errors.js'
import { consumerGroupState } from '../client/groups.js'
import {
  type Address,
  assigner,
  describeGroups,
  heartbeat,
  joinGroup,
  leaveGroup,
  syncGroup,
} from '../client/kafkajs.js'
import { byTopic, type TopicPartition } from '../client/partitions.js'
import type { Reader } from '../client/requests.js'
import { assign, type Subscription } from './assignor.js'
import { type Introduction, memberOf, mustGiveWay, suits, userDataOf } from './members.js'

/** Short, because a member learns of a rebalance from a heartbeat's answer, and all output waits until every member has learned. */
const HEARTBEAT_MS = 500
const HEARTBEAT_TIMEOUT_MS = 5000
const FENCINGS_IN_A_MINUTE = 3
const UUID_LENGTH = 36
const LEAVE_MS = 3000
const OTHERS_WAIT_MS = 1000

export interface GroupOptions extends Pick<Introduction, 'together' | 'stages'> {
  groupId: string
  instanceId: string | null
  topics(): string[]
  /** The assignment protocol's name. Members whose protocols differ cannot be in the group together. */
  protocol: string
}

/** This member's assignment in one generation of the group. */
export interface Generation extends Reader {
  partitions: TopicPartition[]
  /** Each topic's partition count, as the group's leader saw it. */
  counts: Map<string, number>
  /** Aborts when the member must join again. */
  over: AbortController
}

/** Membership of a consumer group. Heartbeats run on a timer, and wait for nothing else. */
export class Membership {
  readonly coordinator: Coordinator
  private memberId = ''
  private generation: Generation | undefined
  private beating = new AbortController()
  private fencedAt: number[] = []
  /** When a static member returns, the coordinator gives it its old assignment, whatever the member subscribes to now. */
  private mayGetOldAssignment = false

  constructor(
    private readonly cluster: Cluster,
    private readonly options: GroupOptions,
    private readonly reporter: Reporter & { rebalanced(): void },
  ) {
    this.coordinator = { kind: 'group', key: options.groupId }
  }

  /** The present generation, joining first if there is none. */
  async current(signal: AbortSignal): Promise<Generation> {
    const backoff = new Backoff(10, 1000)
    while (!this.generation || this.generation.over.signal.aborted) {
      this.beating.abort()
      if (this.fencedAt.filter(at => at > Date.now() - 60_000).length >= FENCINGS_IN_A_MINUTE) {
        throw new Fatal(
          `another running replica has the instance id "${this.options.instanceId}". Give each its own MILLRACE_INSTANCE_ID.`,
        )
      }
      try {
        this.generation = await unlessAborted(
          this.cluster.atCoordinator(this.coordinator, address => this.join(address), signal),
          signal,
        )
      } catch (error) {
        if (hasCode(error, CODE.inconsistentProtocol))
          throw new GroupInUse(`${nameOf(this.coordinator)} is in use by another kind of consumer, a replay or a reset`)
        if (!hasCode(error, CODE.memberIdRequired) && !this.applyError(error)) throw error
        await sleep(backoff.nextMs(), signal)
        continue
      }
      this.beating = new AbortController()
      this.beat(this.generation, this.beating.signal).catch(() => {})
      this.reporter.rebalanced()
    }
    return this.generation
  }

  /** Makes the next call of `current` join again. */
  renew(): void {
    this.generation?.over.abort()
  }

  /** Takes note of an error from the coordinator, and says whether it means that the member must join again. */
  applyError(error: unknown): boolean {
    if (hasCode(error, CODE.fencedInstance) && this.memberId) this.fencedAt.push(Date.now())
    if (hasCode(error, CODE.unknownMember, CODE.fencedInstance)) this.memberId = ''
    else if (!hasCode(error, CODE.rebalancing, CODE.illegalGeneration)) return false
    this.renew()
    return true
  }

  /** Stops heartbeats without leaving. The group keeps a static member's partitions until its session times out. */
  stop(): void {
    this.beating.abort()
    this.cluster.hangUp('group')
  }

  /** Leaves the group, even as a static member, so that the other members need not wait for the session to time out. */
  async leave(): Promise<void> {
    this.stop()
    const { groupId, instanceId: groupInstanceId } = this.options
    // A fenced member has no id, and must not remove the replica that has taken its place.
    if (!this.memberId) return
    const members = [{ memberId: this.memberId, groupInstanceId }]
    const deadline = AbortSignal.timeout(LEAVE_MS)
    const call = async (address: Address): Promise<void> =>
      check(
        (await this.cluster.send(address, 'group', leaveGroup, { groupId, members })).errorCode,
        'LeaveGroup',
        groupId,
      )
    await unlessAborted(this.cluster.atCoordinator(this.coordinator, call, deadline), deadline).catch(() => {})
  }

  private async join(address: Address): Promise<Generation> {
    const { groupId, instanceId: groupInstanceId, topics, protocol, together, stages } = this.options
    const { sessionTimeoutMs, transactionTimeoutMs } = this.cluster.settings
    const name = nameOf(this.coordinator)
    const introduction = {
      owned: this.generation?.partitions,
      generation: this.generation?.generationId,
      together,
      stages,
    }
    if (!this.memberId) this.mayGetOldAssignment = groupInstanceId !== null
    if (!this.memberId) await this.refuseNewProtocol(address)
    if (!this.memberId) await this.giveWayToOtherStages(address, introduction)
    const rebalanceTimeout = Math.max(sessionTimeoutMs, 2 * transactionTimeoutMs)
    // The broker starts a rebalance for a known member only if its metadata has changed. The nonce makes sure that it has.
    const userData = Buffer.from(JSON.stringify({ ...introduction, nonce: randomUUID() }))
    const groupProtocols = [
      { name: protocol, metadata: assigner.MemberMetadata.encode({ version: 0, topics: topics(), userData }) },
    ]
    const request = {
      groupId,
      groupInstanceId,
      memberId: this.memberId,
      sessionTimeout: sessionTimeoutMs,
      rebalanceTimeout,
      protocolType: 'consumer',
      groupProtocols,
    }
    const joined = await this.cluster.send(address, 'group', joinGroup, request, rebalanceTimeout + 5000)
    if (joined.errorCode === 0 || joined.errorCode === CODE.memberIdRequired) this.memberId = joined.memberId
    check(joined.errorCode, 'JoinGroup', name)
    const reader = { groupId, groupInstanceId, memberId: joined.memberId, generationId: joined.generationId }
    const groupAssignment = joined.leaderId === joined.memberId ? await this.lead(joined.members) : []
    const synced = await this.cluster.send(
      address,
      'group',
      syncGroup,
      { ...reader, groupAssignment },
      rebalanceTimeout + 5000,
    )
    check(synced.errorCode, 'SyncGroup', name)
    const given = assigner.MemberAssignment.decode(synced.memberAssignment)
    const partitions = Object.entries(given?.assignment ?? {}).flatMap(([topic, numbers]) =>
      numbers.map(partition => ({ topic, partition })),
    )
    const { counts } = userDataOf<{ counts: [string, number][] }>(given)
    // Only a Millrace leader sends counts. Without counts the broker made the assignment, and may have split a task's partitions.
    if (!counts && partitions.length > 0) await this.withdraw(this.usesNewProtocol())
    if (!(await this.giveWayToOtherStages(address, introduction)))
      throw errorFor(CODE.rebalancing, 'DescribeGroups', name)
    const generation = { ...reader, partitions, counts: new Map(counts), over: new AbortController() }
    if (await this.isOutdated(generation)) {
      this.reporter.info('the assignment that the group has kept for this replica no longer fits, so it joins again')
      generation.over.abort()
    }
    return generation
  }

  /**
   * Whether a static member got back an old assignment that no longer fits. This is checked once for each member id, since the
   * member's next join starts a rebalance, which gives a new assignment.
   */
  private async isOutdated(generation: Generation): Promise<boolean> {
    if (!this.mayGetOldAssignment) return false
    const { cluster, options } = this
    const member = { topics: options.topics(), together: options.together }
    await cluster.refresh(member.topics)
    this.mayGetOldAssignment = false
    return !suits(member, generation, topic => partitionCount(cluster, topic))
  }

  private async withdraw(reason: GroupInUse): Promise<never> {
    await this.leave()
    this.memberId = ''
    throw reason
  }

  /**
   * Leaves the group and throws GroupInUse if this member must give way to replicas with other stages. Returns true if the member
   * may stay, and false if that cannot be told, as while the group is rebalancing.
   */
  private async giveWayToOtherStages(address: Address, introduction: Introduction): Promise<boolean> {
    const { groupId, instanceId, protocol, topics } = this.options
    if (introduction.stages === undefined) return true
    const [group] = (await this.cluster.send(address, 'group', describeGroups, { groupIds: [groupId] })).groups
    if (group.errorCode !== CODE.unknownGroup) check(group.errorCode, 'DescribeGroups', nameOf(this.coordinator))
    if (group.state !== 'Stable' || group.protocol !== protocol) return false
    // A static member's id is its instance id and a UUID. A member with our instance id is about to be replaced by us.
    const others = group.members.filter(
      ({ memberId }) => memberId !== this.memberId && memberId.slice(0, -UUID_LENGTH) !== `${instanceId}-`,
    )
    if (!mustGiveWay({ ...introduction, topics: topics() }, others, groupId)) return true
    const what =
      'has replicas whose windows, joins or other steps with state differ from this one’s, so they cannot share the work'
    return this.withdraw(
      new GroupInUse(`${nameOf(this.coordinator)} ${what}. This replica waits until they have stopped`, OTHERS_WAIT_MS),
    )
  }

  private usesNewProtocol(): GroupInUse {
    const what =
      'is in use by consumers of the new group protocol (group.protocol=consumer), which Millrace cannot join'
    return new GroupInUse(`${nameOf(this.coordinator)} ${what}. It waits until they have left`, OTHERS_WAIT_MS)
  }

  /** A group on the new consumer protocol would let a classic member in, and give it partitions of the group's own application. */
  private async refuseNewProtocol(address: Address): Promise<void> {
    const { state } = await this.cluster
      .send(address, 'group', consumerGroupState, this.options.groupId)
      // A broker that does not support the request has no groups on the new protocol.
      .catch(error => (error instanceof Invalid ? { state: undefined } : Promise.reject(error)))
    if (state !== undefined && !['Empty', 'Dead'].includes(state)) throw this.usesNewProtocol()
  }

  private async lead(
    members: { memberId: string; memberMetadata: Buffer }[],
  ): Promise<{ memberId: string; memberAssignment: Buffer }[]> {
    const subscriptions = members.map(({ memberId, memberMetadata }): Subscription & { together: boolean } => {
      const { topics, owned = [], generation = -1, together = false } = memberOf(memberMetadata)
      return { memberId, topics, owned, generation, together }
    })
    const topics = [...new Set(subscriptions.flatMap(each => each.topics))]
    await this.cluster.refresh(topics)
    const partitions = topics.flatMap(topic => this.cluster.partitionsOf(topic))
    const assigned = assign(
      subscriptions,
      partitions,
      subscriptions.some(each => each.together),
    )
    return subscriptions.map(({ memberId, topics: own }) => {
      const assignment = Object.fromEntries(
        byTopic(assigned.get(memberId) ?? []).map(([topic, items]) => [topic, items.map(each => each.partition)]),
      )
      const userData = Buffer.from(
        JSON.stringify({ counts: own.map(topic => [topic, this.cluster.partitionsOf(topic).length]) }),
      )
      return { memberId, memberAssignment: assigner.MemberAssignment.encode({ version: 0, assignment, userData }) }
    })
  }

  /** Sends heartbeats, even after a rebalance is announced: the generation is good for a last commit until the member rejoins. */
  private async beat(generation: Generation, signal: AbortSignal): Promise<void> {
    const { generationId: groupGenerationId, groupId, memberId, groupInstanceId } = generation
    const call = async (address: Address): Promise<void> => {
      const reply = await this.cluster.send(
        address,
        'group',
        heartbeat,
        { groupId, groupGenerationId, memberId, groupInstanceId },
        HEARTBEAT_TIMEOUT_MS,
      )
      check(reply.errorCode, 'Heartbeat', nameOf(this.coordinator))
    }
    for (let answeredAt = performance.now(); ; ) {
      await sleep(Math.min(HEARTBEAT_MS, this.cluster.settings.sessionTimeoutMs / 4), signal)
      try {
        await this.cluster.atCoordinator(this.coordinator, call, signal)
        answeredAt = performance.now()
        this.reporter.recovered('group')
      } catch (error) {
        signal.throwIfAborted()
        if (this.applyError(error)) continue
        // Joining again will meet the same refusal, and end the run with it.
        if (!(error instanceof Outage)) generation.over.abort()
        else if (performance.now() - answeredAt > 3 * HEARTBEAT_MS) this.reporter.trouble('group', error.message)
      }
    }
  }
}

export class GroupInUse extends Outage {}
