import { createSocket } from 'node:dgram'
import dns from 'node:dns'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { expect, onTestFinished, test } from 'vitest'
import { HttpService } from '../../src/common/network/http-service.js'
import { freePort } from '../support/wait.js'

async function serve(handle) {
  const server = createServer(handle)
  await once(server.listen(0), 'listening')
  onTestFinished(() => server.close().closeAllConnections())
  return `http://127.0.0.1:${server.address().port}`
}

const serviceOf = settings =>
  new HttpService(
    'geo',
    { headers: {}, timeoutMs: 20_000, protocol: 'http', ...settings },
    () => new AbortController().signal,
  )
const echo = (request, response) => response.end(request.url)
const answering = (status, headers) => (_, response) => response.writeHead(status, headers).end()

test.each([429, 502, 503, 504])('HTTP %i is an outage', async status => {
  await expect(serviceOf({ url: await serve(answering(status)) }).fetch('/')).rejects.toMatchObject({ retryable: true })
})

test.each([204, 302, 404, 500, 999])('HTTP %i goes to the transformer', async status => {
  const url = await serve(answering(status, { location: '/elsewhere' }))
  expect((await serviceOf({ url }).fetch('/')).status).toBe(status)
})

test('a request that cannot be sent is the record’s fault, and no outage', async () => {
  const error = await serviceOf({ url: await serve(echo) })
    .fetch('/', { headers: { name: 'a\u0001' } })
    .catch(thrown => thrown)
  expect([error instanceof Error, error.retryable]).toEqual([true, undefined])
})

test('a body that stalls is an outage', async () => {
  const url = await serve((_, response) => response.write('a start'))
  await expect(serviceOf({ url, timeoutMs: 200 }).fetch('/')).rejects.toThrow('no reply in 200 ms')
})

test('Retry-After is passed on, and the host is left alone meanwhile', async () => {
  let asked = 0
  const service = serviceOf({
    url: await serve((_, response) => ++asked && response.writeHead(429, { 'retry-after': '600' }).end()),
  })
  const outages = [await service.fetch('/').catch(error => error), await service.fetch('/').catch(error => error)]
  expect([asked, ...outages.map(outage => Math.round(outage.retryAfterMs / 60_000))]).toEqual([1, 10, 10])
})

test('it fails over to the host that answers', async () => {
  const urls = [`http://127.0.0.1:${await freePort()}`, await serve(answering(503)), await serve(echo)]
  expect(await (await serviceOf({ urls }).fetch('here')).text()).toBe('/here')
})

test('no path can change the host, or climb out of the base', async () => {
  const other = new URL(await serve((_, response) => response.end('the other host'))).host
  const service = serviceOf({ url: `${await serve(echo)}/api` })
  for (const path of [`//${other}/`, `http://${other}/`, `@${other}/`, `\\\\${other}/`])
    expect(await (await service.fetch(path)).text()).toMatch(/^\/api\//)
  await expect(service.fetch('/%2e%2e/admin')).rejects.toThrow('outside')
})

test('hosts can come from DNS SRV records', async () => {
  const port = Number(new URL(await serve(echo)).port)
  const resolver = createSocket('udp4').on('message', (query, from) => {
    const target = Buffer.from('\x09localhost\0')
    const answer = Buffer.concat([
      Buffer.from('c00c002100010000003c', 'hex'),
      Buffer.of(0, 6 + target.length, 0, 1, 0, 1, port >> 8, port & 255),
      target,
    ])
    const question = query.subarray(12, query.indexOf(0, 12) + 5)
    resolver.send(
      Buffer.concat([query.subarray(0, 2), Buffer.from('81800001000100000000', 'hex'), question, answer]),
      from.port,
      from.address,
    )
  })
  await once(resolver.bind(0, '127.0.0.1'), 'listening')
  onTestFinished(() => resolver.close())
  dns.promises.setServers([`127.0.0.1:${resolver.address().port}`])
  expect(await (await serviceOf({ srv: '_geo._tcp.millrace.test' }).fetch('/found')).text()).toBe('/found')
})
