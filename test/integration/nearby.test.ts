import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:https'
import { expect, onTestFinished, test } from 'vitest'
import { Cluster } from '../../src/connectors/kafka/client/cluster.js'
import { rangesOf, scan } from '../../src/connectors/kafka/fetching/scan.js'
import { Registry } from '../../src/formats/registry/client.js'
import { makeCertificates } from '../support/certificates.js'
import { hasJava } from '../support/java.js'
import { LocalKafka } from '../support/local-kafka.js'
import { numbered, SLOW } from '../support/millrace.js'
import { registryUrl } from '../support/registry.js'
import { asRecords, noRegistry, TopicJob } from '../support/topic-job.js'
import { until } from '../support/wait.js'

test.skipIf(!hasJava())('with a rack, records come from the broker in that rack', SLOW, async () => {
  const settings = { 'replica.selector.class': 'org.apache.kafka.common.replica.RackAwareReplicaSelector' }
  const kafka = await LocalKafka.start({ brokers: 3, settings })
  onTestFinished(() => kafka.stop())
  const job = await TopicJob.create(kafka.client, asRecords(numbered(10)), { kafka: { rack: 'rack-2' } })
  await job.execute()
  expect(await job.results()).toEqual(numbered(10))
  for (const node of kafka.nodes) {
    const cluster = new Cluster({ brokers: kafka.brokers, clientId: 'test', rack: `rack-${node}` })
    onTestFinished(() => cluster.close())
    const send = cluster.send.bind(cluster)
    let servedBy
    cluster.send = async (to, ...rest) => {
      const reply = await send(to, ...rest)
      if (reply.partitions?.some(each => each.records?.length)) servedBy = to.port
      return reply
    }
    const ranges = await rangesOf(cluster, [job.in], 'earliest', 'stable')
    // A leader offers a follower only once it knows that it has caught up.
    await until(async () => {
      for await (const _ of scan(cluster, ranges, { trouble() {}, recovered() {} }, new AbortController().signal));
      return servedBy === cluster.addressOf(node).port
    })
  }
})

test.skipIf(noRegistry)('the registry is reached with a client certificate and extra headers', SLOW, async () => {
  const files = makeCertificates()
  const [ca, cert, key] = [files.ca, files.cert, files.key].map(path => readFileSync(path))
  const gateway = createServer({ ca, cert, key, requestCert: true }, async (request, response) => {
    if (request.headers['target-sr-cluster'] !== 'lsrc-1') return response.writeHead(401).end()
    const reply = await fetch(registryUrl + request.url)
    response.writeHead(reply.status, { 'content-type': 'application/json' }).end(await reply.text())
  }).listen(0, '127.0.0.1')
  await once(gateway, 'listening')
  onTestFinished(() => gateway.close().closeAllConnections())
  const probe = more =>
    new Registry({
      url: `https://127.0.0.1:${gateway.address().port}`,
      timeoutMs: 5000,
      ca: { file: files.ca },
      ...more,
    }).probe()
  const identity = { cert: { file: files.cert }, key: { file: files.key } }
  await probe({ ...identity, headers: { 'Target-SR-Cluster': 'lsrc-1' } })
  await expect(probe(identity)).rejects.toThrow('HTTP 401')
  await expect(probe({})).rejects.toThrow('.cert')
})
