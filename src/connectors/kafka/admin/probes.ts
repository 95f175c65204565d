/**
 * Each `may…` function sends a request that a broker is sure to refuse. The broker checks rights and settings first, so the kind
 * of refusal shows whether a real request would be allowed. If not, the function throws Invalid.
 */

import { randomUUID } from 'node:crypto'
import { Invalid } from '../../../common/errors.js'
import { type Cluster, type Coordinator, nameOf } from '../client/cluster.js'
import { CODE, errorFor } from '../client/errors.js'
import { addPartitionsToTxn, heartbeat, initProducerId, joinGroup } from '../client/kafkajs.js'
import { fetch } from '../client/requests.js'

function judge(errorCode: number, subject: string): void {
  const error = errorCode === 0 ? undefined : errorFor(errorCode, 'a probe', subject)
  if (error instanceof Invalid) throw error
}

export async function mayRead(cluster: Cluster, topic: string): Promise<void> {
  const partitions = [{ topic, partition: 0, offset: 2 ** 52 }]
  const reply = await cluster.askAny(fetch, { waitMs: 0, maxBytes: 1, partitionBytes: 1, partitions })
  judge(reply.partitions[0]?.errorCode ?? 0, `the topic "${topic}" (Read)`)
}

export async function mayTransact(cluster: Cluster, transactionalId: string, topic?: string): Promise<void> {
  const topics = [{ topic: topic ?? '', partitions: [0] }]
  const { errors } = await cluster.askAny(addPartitionsToTxn, {
    transactionalId,
    producerId: String(2 ** 52),
    producerEpoch: 0,
    topics,
  })
  const { errorCode } = errors[0].partitionErrors[0]
  if (errorCode === CODE.transactionalIdDenied)
    judge(errorCode, nameOf({ kind: 'transactional id', key: transactionalId }))
  else if (topic) judge(errorCode, `the topic "${topic}" (Write)`)
}

export async function mayJoin(cluster: Cluster, groupId: string): Promise<void> {
  const reply = await cluster.askAny(heartbeat, {
    groupId,
    groupGenerationId: -1,
    memberId: 'millrace-probe',
    groupInstanceId: null,
  })
  judge(reply.errorCode, nameOf({ kind: 'group', key: groupId }))
}

/**
 * Throws Invalid if the brokers refuse the session timeout or the transaction timeout. They are tried under a throwaway group and
 * transactional id, so as not to disturb a live replica. The unused id stays until it expires. A run needs no such probe, since
 * it meets the same refusals as it starts.
 */
export async function acceptsTimeouts(cluster: Cluster, groupId: string): Promise<void> {
  const { sessionTimeoutMs: sessionTimeout, transactionTimeoutMs: transactionTimeout } = cluster.settings
  const key = `${groupId}.check-${randomUUID()}`
  const ask = (kind: Coordinator['kind'], call: Parameters<Cluster['atCoordinator']>[1]): Promise<unknown> =>
    cluster.atCoordinator({ kind, key }, call).catch(() => undefined)
  const replies = await Promise.all([
    ask('transactional id', address =>
      cluster.send(address, 'control', initProducerId, { transactionalId: key, transactionTimeout }),
    ),
    ask('group', address => {
      const member = { groupId: key, memberId: 'millrace-probe', groupInstanceId: null }
      return cluster.send(address, 'control', joinGroup, {
        ...member,
        sessionTimeout,
        rebalanceTimeout: sessionTimeout,
        protocolType: 'consumer',
        groupProtocols: [{ name: 'probe', metadata: Buffer.alloc(0) }],
      })
    }),
  ])
  const codes = replies.map(reply => (reply as { errorCode: number } | undefined)?.errorCode ?? 0)
  const refusals = codes.filter(code => code === CODE.badSessionTimeout || code === CODE.badTransactionTimeout)
  if (refusals.length > 0)
    throw new Invalid(refusals.map(code => ({ message: errorFor(code, 'a probe', key).message })))
}
