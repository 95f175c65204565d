/**
 * The parts of kafkajs 2.2.4 that Millrace uses, with their types. The version is pinned because none of them is public.
 * Its consumer and producer are not used: see "Why kafkajs is only the transport" in docs/architecture.md.
 */

import { createRequire } from 'node:module'
import type { Socket } from 'node:net'

const require = createRequire(import.meta.url)

export interface KafkaJsConnection {
  authenticatedAt: unknown
  sessionLifetime: { toNumber(): number }
  reauthenticationThreshold: number
  connect(): Promise<unknown>
  authenticate(): Promise<void>
  send(request: unknown): Promise<{ authBytes?: Buffer }>
  setVersions(versions: Record<number, { minVersion: number; maxVersion: number }>): void
  setSupportAuthenticationProtocol(supported: boolean): void
  nextCorrelationId(): number
  rejectRequests(error: Error): void
  requestQueue: {
    pending: unknown[]
    push(request: { entry: object; expectResponse: true; sendRequest(): void }): void
    fulfillRequest(reply: { correlationId: number; payload: Buffer; size: number }): void
    scheduleCheckPendingRequests(): void
    destroy(): void
  }
}

type SocketFactory = (options: { onConnect(): void }) => Socket

export const Connection: new (
  options: Record<string, unknown> & { socketFactory: SocketFactory },
) => KafkaJsConnection = require('kafkajs/src/network/connection')

export const protocolErrors: { code: number; type: string }[] = require('kafkajs/src/protocol/error').errorCodes

interface Coder<T> {
  encode(value: T & { version: number }): Buffer
  decode(bytes: Buffer): T | null
}

export const assigner: {
  MemberMetadata: Coder<{ topics: string[]; userData: Buffer }>
  MemberAssignment: Coder<{ assignment: Record<string, number[]>; userData: Buffer }>
} = require('kafkajs/src/consumer/assignerProtocol')

/** One version of one request. */
export interface Api<Params, Reply> {
  name: string
  key: number
  version: number
  encode(params: Params): Promise<Uint8Array[]> | Uint8Array[]
  decode(payload: Buffer, params: Params): Promise<Reply> | Reply
  /** A later version of the request, which is used in its place if the broker supports it. */
  newer?(params: Params): Api<Params, Reply> | undefined
}

/** kafkajs's encoder and decoder for a request. Its `parse` is skipped, since it hides all results but the first error. */
function stock<Params, Reply>(folder: string, name: string, key: number, version: number): Api<Params, Reply> {
  const path = `kafkajs/src/protocol/requests/${folder}/v${version}`
  const request = require(`${path}/request`)
  const response = require(`${path}/response`)
  return {
    name,
    key,
    version,
    encode: async params => [(await request(params).encode()).buffer],
    decode: (typeof response === 'function' ? response({}) : response).decode,
  }
}

interface Coded {
  errorCode: number
}

export interface Address {
  host: string
  port: number
}

export interface Producer {
  transactionalId: string
  producerId: string
  producerEpoch: number
}

export const apiVersions = stock<
  object,
  Coded & { apiVersions: { apiKey: number; minVersion: number; maxVersion: number }[] }
>('apiVersions', 'ApiVersions', 18, 0)

export const saslHandshake = stock<{ mechanism: string }, { enabledMechanisms: string[] }>(
  'saslHandshake',
  'SaslHandshake',
  17,
  1,
)

export const findCoordinator = stock<
  { coordinatorKey: string; coordinatorType: 0 | 1 },
  Coded & { coordinator: Address }
>('findCoordinator', 'FindCoordinator', 10, 2)

export const listOffsets = stock<
  {
    replicaId: -1
    isolationLevel: 0 | 1
    topics: { topic: string; partitions: { partition: number; timestamp: number }[] }[]
  },
  { responses: { topic: string; partitions: (Coded & { partition: number; offset: string })[] }[] }
>('listOffsets', 'ListOffsets', 2, 3)

export const describeConfigs = stock<
  { resources: { type: 2; name: string; configNames: string[] }[]; includeSynonyms: false },
  {
    resources: (Coded & { resourceName: string; configEntries: { configName: string; configValue: string | null }[] })[]
  }
>('describeConfigs', 'DescribeConfigs', 32, 2)

interface Member {
  groupId: string
  memberId: string
  groupInstanceId: string | null
}

export const joinGroup = stock<
  Member & {
    sessionTimeout: number
    rebalanceTimeout: number
    protocolType: string
    groupProtocols: { name: string; metadata: Buffer }[]
  },
  Coded & {
    generationId: number
    leaderId: string
    memberId: string
    members: { memberId: string; memberMetadata: Buffer }[]
  }
>('joinGroup', 'JoinGroup', 11, 5)

export const syncGroup = stock<
  Member & { generationId: number; groupAssignment: { memberId: string; memberAssignment: Buffer }[] },
  Coded & { memberAssignment: Buffer }
>('syncGroup', 'SyncGroup', 14, 3)

export const heartbeat = stock<Member & { groupGenerationId: number }, Coded>('heartbeat', 'Heartbeat', 12, 3)

export const leaveGroup = stock<{ groupId: string; members: Omit<Member, 'groupId'>[] }, Coded>(
  'leaveGroup',
  'LeaveGroup',
  13,
  3,
)

/** The members' metadata and assignments are empty unless the group's state is `Stable`. */
export interface DescribedGroup extends Coded {
  state: string
  protocolType: string
  protocol: string
  members: { memberId: string; clientHost: string; memberMetadata: Buffer; memberAssignment: Buffer }[]
}

export const describeGroups = stock<{ groupIds: string[] }, { groups: DescribedGroup[] }>(
  'describeGroups',
  'DescribeGroups',
  15,
  2,
)

export const initProducerId = stock<
  { transactionalId: string; transactionTimeout: number },
  Coded & Omit<Producer, 'transactionalId'>
>('initProducerId', 'InitProducerId', 22, 1)

export const addPartitionsToTxn = stock<
  Producer & { topics: { topic: string; partitions: number[] }[] },
  { errors: { topic: string; partitionErrors: Coded[] }[] }
>('addPartitionsToTxn', 'AddPartitionsToTxn', 24, 1)

export const addOffsetsToTxn = stock<Producer & { groupId: string }, Coded>('addOffsetsToTxn', 'AddOffsetsToTxn', 25, 1)

export const endTxn = stock<Producer & { transactionResult: boolean }, Coded>('endTxn', 'EndTxn', 26, 1)

/** A broker's answer about one topic, in an admin request. */
export type Refused = Coded & { topic: string; errorMessage: string | null }

/** Version 4 has the layout of version 3, and is the first that takes -1 for the cluster's default replication. */
export const createTopics = {
  ...stock<
    {
      topics: { topic: string; numPartitions: number; configEntries: { name: string; value: string }[] }[]
      validateOnly: boolean
    },
    { topicErrors: Refused[] }
  >('createTopics', 'CreateTopics', 19, 3),
  version: 4,
}

export const createPartitions = stock<
  { topicPartitions: { topic: string; count: number }[] },
  { topicErrors: Refused[] }
>('createPartitions', 'CreatePartitions', 37, 1)

export const deleteRecords = stock<
  { topics: { topic: string; partitions: { partition: number; offset: number }[] }[] },
  { topics: { topic: string; partitions: Coded[] }[] }
>('deleteRecords', 'DeleteRecords', 21, 0)
