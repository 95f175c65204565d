import { expect, test } from 'vitest'
import { outageIn } from '../../src/common/network/outages.js'

const CONTENTS = 'card 4111'
const error = (fields, message = CONTENTS) => Object.assign(new Error(message), fields)
/** As node-redis has them: a class, with no name of its own. */
const ofClass = (name, message) => new ({ [name]: class extends Error {} })[name](message)
const grpc = (code, status, details = CONTENTS) =>
  error({ code, details, metadata: {} }, `${code} ${status}: ${details}`)
const aws = (name, httpStatusCode, more = {}) => error({ name, $metadata: { httpStatusCode }, ...more })

test.each([
  ['a network error (ECONNRESET)', error({ cause: new AggregateError([error({ code: 'ECONNRESET' })]) })],
  ['a network error (no socket)', error({ code: 'ENOENT', syscall: 'connect' })],
  ['a network error (a timeout)', new DOMException(CONTENTS, 'TimeoutError')],
  ['a retryable error', error({ retryable: true })],
  ['a PostgreSQL error (57P03)', error({ code: '57P03', severity: 'FATAL' })],
  ['a PostgreSQL error (08P01)', error({ code: '08P01', severity: 'FATAL' })],
  ['a PostgreSQL error (CONNECTION_CLOSED)', error({ code: 'CONNECTION_CLOSED' })],
  ['a PostgreSQL error (no connection)', new Error('Connection terminated unexpectedly')],
  ['a MySQL error (PROTOCOL_CONNECTION_LOST)', error({ code: 'PROTOCOL_CONNECTION_LOST', fatal: true })],
  ['a MySQL error (read-only)', error({ code: 'ER_OPTION_PREVENTS_STATEMENT' }, 'running with the --read-only option')],
  ['a MySQL error (no connection)', new Error("Can't add new command when connection is in closed state")],
  ['a Redis error (LOADING)', error({ name: 'ReplyError' }, `LOADING ${CONTENTS}`)],
  ['a Redis error (READONLY)', ofClass('SimpleError', `READONLY ${CONTENTS}`)],
  ['a Redis error (MaxRetriesPerRequestError)', error({ name: 'MaxRetriesPerRequestError' })],
  ['a Redis error (ConnectionTimeoutError)', ofClass('ConnectionTimeoutError2', CONTENTS)],
  ['a Redis error (no connection)', new Error('Connection is closed.')],
  ['a MongoDB error (MongoServerSelectionError)', error({ name: 'MongoServerSelectionError' })],
  ['a MongoDB error (10107)', error({ name: 'MongoServerError', code: 10107 })],
  [
    'a MongoDB error (TransientTransactionError)',
    error({ name: 'MongoServerError', code: 112, errorLabels: [CONTENTS, 'TransientTransactionError'] }),
  ],
  ['a gRPC error (UNAVAILABLE)', grpc(14, 'UNAVAILABLE')],
  [
    'a gRPC error (RESOURCE_EXHAUSTED)',
    grpc(8, 'RESOURCE_EXHAUSTED', 'Quota exceeded for quota metric Reads and limit Reads per minute'),
  ],
  ['an AWS error (ThrottlingException)', aws('ThrottlingException', 400)],
  ['a PostgreSQL error (57P01)', error({ name: 'SequelizeDatabaseError', parent: error({ code: '57P01' }) })],
  [
    'a MySQL error (ER_LOCK_DEADLOCK)',
    error({ name: 'QueryFailedError', driverError: error({ code: 'ER_LOCK_DEADLOCK' }) }),
  ],
  ['a database error (P1001)', error({ name: 'PrismaClientInitializationError', errorCode: 'P1001' })],
  ['an AWS error (503)', aws(CONTENTS, 503)],
  ['an AWS error (retryable)', aws(CONTENTS, 409, { $retryable: {} })],
])('%s is an outage, told without the error’s own words', (message, thrown) => {
  expect(outageIn(thrown)?.message).toBe(message)
})

test.each([
  ['a missing file', error({ code: 'ENOENT', syscall: 'open' })],
  ['a constraint violation', error({ code: '23505', severity: 'ERROR' })],
  ['a statement that runs too long', error({ code: '57014', severity: 'ERROR' })],
  ['too few parameters', error({ code: '08P01', severity: 'ERROR' })],
  ['a value that quotes an outage', error({ code: '22P02' }, 'invalid input: "Connection terminated unexpectedly"')],
  ['a duplicate in MySQL', error({ code: 'ER_DUP_ENTRY' })],
  ['a packet too large', error({ code: 'ER_NET_PACKET_TOO_LARGE', fatal: true })],
  ['a key of the wrong type', error({ name: 'ReplyError' }, 'WRONGTYPE Operation against a key')],
  ['a group that exists', ofClass('SimpleError', 'BUSYGROUP Consumer Group name already exists')],
  ['a message that only begins like a reply', new Error('LOADING failed')],
  ['a duplicate in MongoDB', error({ name: 'MongoServerError', code: 11000, errorLabels: [] })],
  ['a number that is nobody’s code', error({ code: 14 })],
  ['a bad argument', grpc(3, 'INVALID_ARGUMENT')],
  ['a message too large', grpc(8, 'RESOURCE_EXHAUSTED', 'Received message larger than max (9 vs 4)')],
  [
    'a wrapped constraint violation',
    error({ name: 'SequelizeUniqueConstraintError', parent: error({ code: '23505' }) }),
  ],
  ['a record with a parent', error({ parent: { retryable: true } })],
  ['a failed validation', aws('ValidationException', 400)],
  ['an object with no prototype', Object.create(null)],
])('%s is the record’s own fault', (_, thrown) => {
  expect(outageIn(thrown)).toBeUndefined()
})
