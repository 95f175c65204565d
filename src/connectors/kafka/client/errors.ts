import { Invalid, Outage } from '../../../common/errors.js'
import { protocolErrors } from './kafkajs.js'

export const CODE = {
  offsetOutOfRange: 1,
  unknownTopic: 3,
  illegalGeneration: 22,
  inconsistentProtocol: 23,
  unknownMember: 25,
  badSessionTimeout: 26,
  rebalancing: 27,
  badTransactionTimeout: 50,
  transactionalIdDenied: 53,
  notAttempted: 55,
  unknownGroup: 69,
  memberIdRequired: 79,
  fencedInstance: 82,
  unstableOffsets: 88,
  unknownTopicId: 100,
  inconsistentTopicId: 103,
} as const

/** The broker did nothing, and the same request may work soon: coordinator loading, too few replicas, markers being written. */
const RETRY = new Set([14, 19, 51])
/** The broker did nothing, because another broker leads the partition or coordinates the group, or no broker does yet. */
const MOVED = new Set([3, 5, 6, 9, 15, 16, 56, 74, 75, 78, 100, 103])

/** The errors that only the user can fix. */
const REFUSALS: Record<number, (subject: string) => string> = {
  12: () => 'the brokers’ offset.metadata.max.bytes is too low. Millrace needs its default of 4096.',
  17: subject => `${subject} has a name that Kafka does not allow`,
  24: subject => `${subject} has a name that Kafka does not allow`,
  26: () =>
    'kafka.sessionTimeoutMs is outside the brokers’ group.min.session.timeout.ms and group.max.session.timeout.ms',
  29: subject => `access to ${subject} is denied. See the least ACLs in docs/operations.md.`,
  30: subject => `access to ${subject} is denied. It needs the Read ACL.`,
  31: subject => `access to the cluster is denied, for ${subject}`,

  43: subject => `${subject} has a message format from before transactions`,
  50: () => 'kafka.transactionTimeoutMs is over the brokers’ transaction.max.timeout.ms',
  53: subject => `access to ${subject} is denied. It needs the Write ACL.`,
  81: subject => `${subject} is full (group.max.size)`,
}

const LATER_NAMES: Record<number, string> = {
  89: 'THROTTLING_QUOTA_EXCEEDED',
  90: 'PRODUCER_FENCED',
  100: 'UNKNOWN_TOPIC_ID',
  103: 'INCONSISTENT_TOPIC_ID',
  120: 'TRANSACTION_ABORTABLE',
}

/** An error code from a broker. Unlike after a lost connection, the request is known to be over. */
export class BrokerError extends Outage {
  constructor(
    readonly errorCode: number,
    request: string,
    subject: string,
  ) {
    super(
      `${request} for ${subject} failed with ${protocolErrors.find(each => each.code === errorCode)?.type ?? LATER_NAMES[errorCode] ?? `error ${errorCode}`}`,
    )
  }

  /** Whether the very same request may be sent again, and if so whether to look for its broker first. */
  get remedy(): 'retry' | 'relocate' | 'recover' {
    if (RETRY.has(this.errorCode)) return 'retry'
    return MOVED.has(this.errorCode) ? 'relocate' : 'recover'
  }
}

/** A broker refused the connection's TLS or SASL. `reason` is the message without the advice on settings. */
export class Refusal extends Invalid {
  constructor(
    readonly reason: string,
    advice: string,
  ) {
    super(`${reason}. ${advice}`)
  }
}

/** A topic's id has changed since reading began, so the earlier offsets mean nothing in the new topic. */
export class TopicReplaced extends Outage {
  constructor(readonly topic: string) {
    super(`the topic "${topic}" was deleted and created again`)
  }
}

export const hasCode = (error: unknown, ...codes: number[]): boolean =>
  error instanceof BrokerError && codes.includes(error.errorCode)

/** The one place that says what a broker's error code means. `subject` is such as `the topic "trips"`. */
export function errorFor(errorCode: number, request: string, subject: string): BrokerError | Invalid {
  return errorCode in REFUSALS
    ? new Invalid(REFUSALS[errorCode](subject))
    : new BrokerError(errorCode, request, subject)
}

export function check(errorCode: number, request: string, subject: string): void {
  if (errorCode !== 0) throw errorFor(errorCode, request, subject)
}
