import { once } from 'node:events'
import { createServer } from 'node:http'
import { connect, createServer as createTcpServer } from 'node:net'
import { expect, onTestFinished, test } from 'vitest'
import { makeCertificates } from '../support/certificates.js'
import { hasJava } from '../support/java.js'
import { LocalKafka } from '../support/local-kafka.js'
import { each, numbered } from '../support/millrace.js'
import { asRecords, SERVICE, TopicJob } from '../support/topic-job.js'
import { freePort, until } from '../support/wait.js'

const PASSWORD = 'correct-horse'

/** Passes bytes on to a broker. `garble` spoils the next that it is sent on each connection that is open by then. */
async function relayTo(port) {
  let garblings = 0
  const server = createTcpServer({ noDelay: true }, client => {
    const [broker, before] = [connect({ port, host: '127.0.0.1', noDelay: true }), garblings]
    broker.on('error', () => client.destroy()).pipe(client)
    client.on('error', () => {}).on('close', () => broker.destroy())
    client.on('data', bytes => {
      if (garblings > before) bytes[bytes.length - 1] ^= 1
      broker.write(bytes)
    })
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close())
  return { port: server.address().port, garble: () => garblings++ }
}

async function securedKafka() {
  const files = makeCertificates()
  const [sasl, mutual] = [await freePort(), await freePort()]
  const [relay, saslRelay] = [await relayTo(mutual), await relayTo(sasl)]
  const jaas = (module, options = '') => `org.apache.kafka.common.security.${module}LoginModule required ${options};`
  const kafka = await LocalKafka.start({
    listeners: [
      { name: 'SASL', protocol: 'SASL_SSL', port: sasl, advertisedPort: saslRelay.port },
      { name: 'MUTUAL', protocol: 'SSL', port: mutual, advertisedPort: relay.port },
    ],
    formatArgs: ['admin', 'limited'].flatMap(name =>
      ['256', '512'].flatMap(bits => ['--add-scram', `SCRAM-SHA-${bits}=[name=${name},password=${PASSWORD}]`]),
    ),
    settings: {
      'authorizer.class.name': 'org.apache.kafka.metadata.authorizer.StandardAuthorizer',
      'super.users': 'User:ANONYMOUS;User:admin;User:CN=tester',
      'ssl.keystore.type': 'PEM',
      'ssl.keystore.location': files.both,
      'ssl.truststore.type': 'PEM',
      'ssl.truststore.location': files.ca,
      'listener.name.mutual.ssl.client.auth': 'required',
      'connections.max.reauth.ms': 2000,
      'listener.name.sasl.sasl.enabled.mechanisms': 'PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER',
      'listener.name.sasl.plain.sasl.jaas.config': jaas('plain.Plain', `user_admin="${PASSWORD}"`),
      'listener.name.sasl.scram-sha-256.sasl.jaas.config': jaas('scram.Scram'),
      'listener.name.sasl.scram-sha-512.sasl.jaas.config': jaas('scram.Scram'),
      'listener.name.sasl.oauthbearer.sasl.jaas.config': jaas(
        'oauthbearer.OAuthBearer',
        'unsecuredLoginStringClaim_sub="admin"',
      ),
    },
  })
  onTestFinished(() => kafka.stop())
  const ssl = { ca: { file: files.ca } }
  return {
    client: kafka.client,
    relay,
    saslRelay,
    viaSasl: settings => ({ brokers: `127.0.0.1:${sasl}`, ssl, sasl: settings }),
    viaMutual: more => ({ brokers: `127.0.0.1:${mutual}`, ssl: { ...ssl, ...more }, sasl: undefined }),
    identity: { cert: { file: files.cert }, key: { file: files.key } },
  }
}

const tokenFor = seconds =>
  `${[{ alg: 'none' }, { sub: 'admin', iat: 1, exp: Math.floor(Date.now() / 1000) + seconds }].map(part => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.')}.`

async function tokenEndpoint() {
  const endpoint = { isGone: false }
  const server = createServer((request, response) => {
    if (endpoint.isGone) response.writeHead(404).end()
    else if (request.headers.authorization !== `Basic ${btoa(`app:${PASSWORD}`)}`) response.writeHead(401).end()
    else response.end(JSON.stringify({ access_token: tokenFor(3600), expires_in: 2 }))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => server.close().closeAllConnections())
  return Object.assign(endpoint, { url: `http://127.0.0.1:${server.address().port}/token` })
}

test.skipIf(!hasJava())('TLS, SASL and ACLs against a real broker', { timeout: 400_000 }, async () => {
  const { client, relay, saslRelay, viaSasl, viaMutual, identity } = await securedKafka()
  const scram = (username, password = { file: 'password' }) =>
    viaSasl({ mechanism: 'scram-sha-512', username, password })
  const endpoint = await tokenEndpoint()
  const oauth = { mechanism: 'oauthbearer', tokenUrl: endpoint.url, clientId: 'app' }
  const job = await TopicJob.create(client, [], {
    steps: [each('context.table("counts").increment("k")')],
    topics: { changelog: {} },
  })
  job.write({ password: `${PASSWORD}\n` })
  const sent = []
  const send = async () => {
    const values = numbered(200, sent.length).map(value => ({ ...value, pad: 'x'.repeat(2000) }))
    sent.push(...values)
    await client.send(job.in, asRecords(values))
  }

  const accepted = [
    scram('admin'),
    viaSasl({ mechanism: 'scram-sha-256', username: 'admin', password: PASSWORD }),
    viaSasl({ mechanism: 'plain', username: 'admin', password: PASSWORD }),
    viaSasl({ mechanism: 'oauthbearer', token: tokenFor(3600) }),
    viaSasl({ ...oauth, clientSecret: PASSWORD }),
    viaMutual(identity),
  ]
  for (const kafka of accepted) {
    await send()
    job.change({ kafka })
    expect((await job.run()).stderr).not.toContain(PASSWORD)
  }

  const refused = [
    [scram('admin', 'wrong-horse'), 'refused the credentials'],
    [viaSasl({ mechanism: 'plain', username: 'admin', password: 'wrong-horse' }), 'refused the credentials'],
    [viaSasl({ mechanism: 'oauthbearer', token: tokenFor(-3600) }), 'refused the credentials'],
    [viaSasl({ ...oauth, clientSecret: 'wrong-horse' }), 'token endpoint'],
    [{ ...scram('admin'), ssl: true }, 'Check kafka.ssl'],
    [{ ...scram('admin'), ssl: false }, 'kafka.ssl'],
    [viaSasl(undefined), 'kafka.sasl'],
    [scram('limited'), 'is denied'],
  ]
  for (const [kafka, cause] of refused) {
    job.change({ kafka })
    const { stderr } = await job.expectExit(2)
    expect(stderr).toContain(cause)
    expect(stderr).not.toContain('-horse')
  }

  // A broker just hangs up on a client with no certificate, as a load balancer does in an outage.
  job.change({ kafka: viaMutual() })
  const anonymous = job.start()
  await anonymous.logs('kafka.ssl')
  await anonymous.kill()
  job.change({ kafka: scram('limited') })

  // These are the least ACLs, as docs/operations.md lists them. The last few are added one at a time, and each is missed.
  const allow = (type, name, operation, pattern = 'LITERAL') =>
    client.call('allow', { user: 'limited', type, name, operation, pattern })
  for (const topic of [job.out, job.dead, job.changelog]) await allow('topic', topic, 'describe_configs')
  for (const topic of [job.dead, job.changelog]) await allow('topic', topic, 'write')
  await allow('topic', job.in, 'read')
  const missing = [
    [['transactional_id', `${job.name}.`, 'write', 'PREFIXED'], 'the transactional id'],
    [['group', job.name, 'read'], 'the group'],
    [['topic', job.changelog, 'read'], `"${job.changelog}" (Read)`],
    [['topic', job.out, 'write'], `"${job.out}"`],
  ]
  for (const [acl, cause] of missing) {
    expect((await job.expectExit(2)).stderr).toContain(cause)
    await allow(...acl)
  }
  await until(async () => (await job.millrace('check', 'pipeline.yaml')).status === 0)

  // Sessions last two seconds here, so a service must authenticate again as it goes.
  job.change({ source: SERVICE })
  const run = job.start()
  await run.ready()
  await run.until(async () => Date.now() / 1000 - (await run.metric('process_start_time_seconds')) > 6)
  await send()
  await job.caughtUp(run, sent.length)
  expect([await job.results(), await run.metric('millrace_retries_total')]).toEqual([sent, 0])
  await run.kill('SIGTERM')

  // What would be a mistake in the settings at the start is an outage once they have worked.
  const outages = [
    [viaMutual(identity), 'ERR_SSL', on => on && relay.garble()],
    [viaSasl({ ...oauth, clientSecret: PASSWORD }), 'HTTP 404', on => (endpoint.isGone = on)],
    [scram('admin'), 'invalid credentials', on => job.write({ password: on ? 'wrong-horse' : PASSWORD })],
  ]
  for (const [kafka, message, setFault] of outages) {
    job.change({ kafka })
    const service = job.start()
    await service.ready()
    await send()
    await job.caughtUp(service, sent.length)
    setFault(true)
    // A connection keeps the password that it began with.
    if (kafka.sasl?.password) saslRelay.garble()
    await send()
    await service.logs(message)
    setFault(false)
    await job.caughtUp(service, sent.length)
    expect([(await service.kill('SIGTERM')).status, await job.results()]).toEqual([0, sent])
  }
})
