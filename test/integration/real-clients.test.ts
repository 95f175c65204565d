/** What the usual clients throw when their server is away. Each is aimed at a closed port on this machine. */

import { once } from 'node:events'
import { createServer } from 'node:net'
import { SendMessageCommand, SQSClient } from '@aws-sdk/client-sqs'
import { fromHttp } from '@aws-sdk/credential-provider-http'
import grpc from '@grpc/grpc-js'
import { Cluster, Redis } from 'ioredis'
import { MongoClient } from 'mongodb'
import mysql from 'mysql2/promise'
import { createClient } from 'redis'
import { Sequelize } from 'sequelize'
import { expect, onTestFinished, test } from 'vitest'
import { outageIn } from '../../src/common/network/outages.js'
import { freePort } from '../support/wait.js'

const host = '127.0.0.1'

function closing(client, method) {
  client.on?.('error', () => {})
  onTestFinished(async () => void (await client[method]()))
  return client
}

const mongo = port =>
  closing(new MongoClient(`mongodb://${host}:${port}`, { serverSelectionTimeoutMS: 50 }), 'close')
    .db('d')
    .collection('c')
const sequelize = (dialect, port) =>
  closing(new Sequelize({ dialect, host, port, username: 'u', logging: false }), 'close')
const sqs = (port, credentials) =>
  closing(
    new SQSClient({
      region: 'here',
      endpoint: `http://${host}:${port}`,
      credentials,
      maxAttempts: 1,
      defaultsMode: 'standard',
    }),
    'destroy',
  ).send(new SendMessageCommand({ QueueUrl: `http://${host}:${port}/q`, MessageBody: 'm' }))

/** A cluster of one node, which is told where its slots are and then goes away. */
async function clusterThatLosesItsNode(port) {
  const slots = `*1\r\n*3\r\n:0\r\n:16383\r\n*2\r\n$9\r\n${host}\r\n:${port}\r\n`
  const seed = createServer(socket =>
    socket
      .on('error', () => {})
      .on('data', text => {
        for (const command of String(text).split(/(?=\*\d+\r\n)/))
          socket.write(/slots/i.test(command) ? slots : '+OK\r\n')
      }),
  ).listen(0, host)
  await once(seed, 'listening')
  onTestFinished(() => void seed.close())
  const options = {
    enableReadyCheck: false,
    maxRedirections: 1,
    retryDelayOnFailover: 1,
    redisOptions: { protocol: 2 },
  }
  return closing(new Cluster([{ host, port: seed.address().port }], options), 'disconnect').get('k')
}

test.each(
  Object.entries({
    'MongoDB’s insertOne': port => mongo(port).insertOne({}),
    'MongoDB’s insertMany': async port => {
      const collection = mongo(port)
      // Once it has tried to connect, the client wraps the cause.
      await collection.insertMany([{}]).catch(() => {})
      await collection.insertMany([{}])
    },
    'MongoDB’s bulkWrite': port => mongo(port).bulkWrite([{ insertOne: { document: {} } }], { ordered: false }),
    ioredis: port => closing(new Redis({ host, port, maxRetriesPerRequest: 0 }), 'disconnect').get('k'),
    'an ioredis cluster': port =>
      closing(new Cluster([{ host, port }], { clusterRetryStrategy: null }), 'disconnect').get('k'),
    'an ioredis cluster that has lost a node': clusterThatLosesItsNode,
    'node-redis': port =>
      createClient({ socket: { host, port, reconnectStrategy: false } })
        .on('error', () => {})
        .connect(),
    mysql2: port => closing(mysql.createPool({ host, port }), 'end').query('SELECT 1'),
    'Sequelize on PostgreSQL': port => sequelize('postgres', port).query('SELECT 1'),
    'Sequelize on MySQL': port => sequelize('mysql', port).query('SELECT 1'),
    gRPC: port =>
      new Promise((_, reject) =>
        closing(
          new grpc.Client(`${host}:${port}`, grpc.credentials.createInsecure(), { 'grpc.enable_http_proxy': 0 }),
          'close',
        ).makeUnaryRequest('/a/b', Buffer.from, String, '', reject),
      ),
    'an AWS service': port => sqs(port, { accessKeyId: 'a', secretAccessKey: 'b' }),
    'AWS’s credentials': port =>
      sqs(port, fromHttp({ awsContainerCredentialsFullUri: `http://${host}:${port}`, maxRetries: 0 })),
    fetch: port => fetch(`http://${host}:${port}`),
  }),
)('%s reports an outage', async (_, call) => {
  const error = await call(await freePort()).then(
    () => expect.unreachable(),
    thrown => thrown,
  )
  expect(outageIn(error), error.stack).toBeDefined()
})
