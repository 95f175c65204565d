/**
 * The errors by which common client libraries report an outage, taken from their source code. docs/outages.md lists the
 * same errors. An error that a record can cause by itself does not belong here, since it would block its partition for
 * ever.
 */

import { causesOf, Outage } from '../errors.js'

type Thrown = Record<string, unknown>

interface Sign {
  what: string
  /** The sign of an outage in an error, if any. The sign is logged, so it is a word from this file and never the error's text. */
  find(error: Thrown): string | false | undefined
}

/** Makes a function that returns its argument if that is one of these words. */
function oneOf(words: string): (value: unknown) => string | undefined {
  const known = new Set(words.trim().split(/\s+/))
  return value => (['string', 'number'].includes(typeof value) && known.has(`${value}`) ? `${value}` : undefined)
}

/** Whether an error's message starts with one of these openings. For errors that have no code or class to go by. */
const says = ({ message }: Thrown, ...openings: string[]): boolean =>
  typeof message === 'string' && openings.some(opening => message.startsWith(opening))

const isObject = (value: unknown): value is Thrown => typeof value === 'object' && value !== null

/** Bundling may put an underscore before a class's name, and a number after it. */
const classOf = (error: Thrown): string => String(error.constructor?.name).replace(/^_|\d+$/g, '')

const network = oneOf(`
  ECONNREFUSED ECONNRESET ECONNABORTED ETIMEDOUT EPIPE ENOTFOUND EAI_AGAIN EHOSTUNREACH EHOSTDOWN ENETUNREACH ENETDOWN
  ENETRESET EADDRNOTAVAIL UND_ERR_SOCKET UND_ERR_CLOSED UND_ERR_CONNECT_TIMEOUT UND_ERR_HEADERS_TIMEOUT
  UND_ERR_BODY_TIMEOUT`)

const postgres = oneOf(`
  08000 08001 08003 08004 08006 08007 25006 25P03 40001 40P01 53000 53100 53300 55P03 57P01 57P02 57P03 57P05
  CONNECTION_CLOSED CONNECTION_DESTROYED CONNECT_TIMEOUT`)
const POSTGRES_MESSAGES = [
  'Connection terminated unexpectedly',
  'Connection terminated due to connection timeout',
  'Client has encountered a connection error and is not queryable',
  'timeout exceeded when trying to connect',
  'Query read timeout',
]

const mysql = oneOf(`
  PROTOCOL_CONNECTION_LOST PROTOCOL_SEQUENCE_TIMEOUT POOL_NONEONLINE POOL_CONNLIMIT POOL_ENQUEUELIMIT ER_SERVER_SHUTDOWN
  ER_SERVER_OFFLINE_MODE ER_CON_COUNT_ERROR ER_TOO_MANY_USER_CONNECTIONS ER_USER_LIMIT_REACHED ER_CANT_CREATE_THREAD
  ER_DISK_FULL ER_READ_ONLY_MODE ER_LOCK_DEADLOCK ER_LOCK_WAIT_TIMEOUT ER_SESSION_WAS_KILLED
  ER_CLIENT_INTERACTION_TIMEOUT`)
const MYSQL_MESSAGES = [
  "Can't add new command when connection is in closed state",
  "Can't write in closed state",
  'No connections available.',
  'Queue limit reached.',
]

const redisReply = oneOf('LOADING BUSY READONLY MASTERDOWN CLUSTERDOWN TRYAGAIN NOREPLICAS MISCONF OOM')
const redisReplyClass = oneOf('ReplyError ErrorReply SimpleError BlobError')
const redisClient = oneOf(`
  MaxRetriesPerRequestError ClusterAllFailedError SocketClosedUnexpectedlyError ConnectionTimeoutError SocketTimeoutError
  ClientOfflineError ClientClosedError ReconnectStrategyError RootNodesUnavailableError TimeoutReadError
  SocketTimeoutDuringMaintenanceError CommandTimeoutDuringMaintenanceError CommandTimeoutReadDuringMaintenanceError`)
const REDIS_MESSAGES = [
  'Connection is closed.',
  "Stream isn't writeable and enableOfflineQueue",
  "Cluster isn't ready and enableOfflineQueue",
  'Command aborted due to connection close',
  'Too many Cluster redirections',
  'None of startup nodes is available',
  'All sentinels are unreachable',
  'Socket timeout. Expecting data',
  'Socket closed unexpectedly',
  'The client is offline',
  'The client is closed',
  'ERR max number of clients reached',
]

const mongoClient = oneOf(`
  MongoNetworkError MongoNetworkTimeoutError MongoServerSelectionError MongooseServerSelectionError MongoPoolClearedError
  PoolClearedOnNetworkError MongoWaitQueueTimeoutError MongoStalePrimaryError MongoTopologyClosedError`)
const mongoServer = oneOf('6 7 64 89 91 134 189 262 9001 10107 11600 11602 13435 13436')
const mongoLabel = oneOf('RetryableWriteError TransientTransactionError SystemOverloadedError')

const GRPC_STATUS: Record<number, string> = { 4: 'DEADLINE_EXCEEDED', 8: 'RESOURCE_EXHAUSTED', 14: 'UNAVAILABLE' }
/** A message over the size limit has the same status as a quota that has run out. */
const GRPC_TOO_LARGE = /larger than|too large|exceeds .*size|size exceeds/i

const awsName = oneOf(`
  TimeoutError RequestTimeout RequestTimeoutException BandwidthLimitExceeded EC2ThrottledException LimitExceededException
  PriorRequestNotComplete ProvisionedThroughputExceededException RequestLimitExceeded RequestThrottled
  RequestThrottledException SlowDown ThrottledException Throttling ThrottlingException TooManyRequestsException
  TransactionInProgressException`)
const awsStatus = oneOf('429 500 502 503 504')
const awsProvider = oneOf('CredentialsProviderError TokenProviderError')

const pool = oneOf(`
  SequelizeConnectionRefusedError SequelizeConnectionTimedOutError SequelizeConnectionAcquireTimeoutError
  SequelizeHostNotFoundError SequelizeHostNotReachableError`)
const prisma = oneOf('P1001 P1002 P1008 P1017 P2024 P2034 P2037')

const SIGNS: Sign[] = [
  { what: 'a network error', find: ({ code }) => network(code) },
  { what: 'a network error', find: ({ code, syscall }) => code === 'ENOENT' && syscall === 'connect' && 'no socket' },
  {
    what: 'a network error',
    find: error =>
      (error.name === 'TimeoutError' ||
        classOf(error) === 'TimeoutError' ||
        error.message === 'timeout expired' ||
        error.message === 'Command timed out') &&
      'a timeout',
  },
  { what: 'a PostgreSQL error', find: ({ code }) => typeof code === 'string' && postgres(code) },
  // A pooler such as PgBouncer ends a connection with this code. At a lower severity the query itself is at fault.
  { what: 'a PostgreSQL error', find: ({ code, severity }) => code === '08P01' && severity === 'FATAL' && '08P01' },
  { what: 'a PostgreSQL error', find: error => says(error, ...POSTGRES_MESSAGES) && 'no connection' },
  { what: 'a MySQL error', find: ({ code }) => mysql(code) },
  {
    what: 'a MySQL error',
    find: ({ code, message }) =>
      code === 'ER_OPTION_PREVENTS_STATEMENT' && /read.only/.test(`${message}`) && 'read-only',
  },
  { what: 'a MySQL error', find: error => says(error, ...MYSQL_MESSAGES) && 'no connection' },
  {
    what: 'a Redis error',
    find: error =>
      (redisReplyClass(error.name) ?? redisReplyClass(classOf(error))) &&
      redisReply(`${error.message}`.split(' ', 1)[0]),
  },
  { what: 'a Redis error', find: error => redisClient(error.name) ?? redisClient(classOf(error)) },
  { what: 'a Redis error', find: error => says(error, ...REDIS_MESSAGES) && 'no connection' },
  { what: 'a MongoDB error', find: ({ name }) => mongoClient(name) },
  {
    what: 'a MongoDB error',
    find: ({ name, code, errorLabels }) =>
      typeof name === 'string' &&
      name.startsWith('Mongo') &&
      (mongoServer(code) ?? (Array.isArray(errorLabels) && errorLabels.find(mongoLabel))),
  },
  {
    what: 'a gRPC error',
    find: ({ code, details, message }) =>
      typeof code === 'number' &&
      `${message}`.startsWith(`${code} ${GRPC_STATUS[code]}:`) &&
      !(code === 8 && GRPC_TOO_LARGE.test(`${details ?? message}`)) &&
      GRPC_STATUS[code],
  },
  {
    what: 'an AWS error',
    find: ({ name, $metadata, $retryable }) =>
      isObject($metadata) &&
      (awsName(name) ?? awsStatus($metadata.httpStatusCode) ?? (isObject($retryable) && 'retryable')),
  },
  { what: 'an AWS error', find: ({ name }) => awsProvider(name) },
  { what: 'a database error', find: ({ name }) => pool(name) },
  {
    what: 'a database error',
    find: ({ name, code, errorCode }) => `${name}`.startsWith('PrismaClient') && prisma(code ?? errorCode),
  },
]

function describe(error: Thrown): string | undefined {
  for (const { what, find } of SIGNS) {
    const sign = find(error)
    if (sign) return `${what} (${sign})`
  }
  return error.retryable === true ? 'a retryable error' : undefined
}

/** The outage that an error or one of its causes reports. The error's own message may quote a record, so it is left out. */
export function outageIn(thrown: unknown): Outage | undefined {
  for (const error of causesOf(thrown)) {
    if (error instanceof Outage) return error
    if (!isObject(error)) continue
    const description = describe(error)
    const { retryAfterMs } = error
    if (description)
      return new Outage(description, Number.isFinite(retryAfterMs) ? (retryAfterMs as number) : undefined)
  }
  return undefined
}
