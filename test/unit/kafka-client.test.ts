import { once } from 'node:events'
import { createServer } from 'node:http'
import { expect, onTestFinished, test, vi } from 'vitest'
import {
  addOffsetsToTxn,
  addPartitionsToTxn,
  endTxn,
  initProducerId,
} from '../../src/connectors/kafka/client/kafkajs.js'
import { txnOffsetCommit } from '../../src/connectors/kafka/client/requests.js'
import { quotable, saslOptions } from '../../src/connectors/kafka/client/security.js'

test.each([2n ** 53n + 1n, 2n ** 63n - 1n, 2n ** 60n + 2n ** 31n + 1n])(
  'the producer id %s goes back as it came',
  async id => {
    const reply = Buffer.alloc(16)
    reply.writeBigInt64BE(id, 6)
    const producer = { transactionalId: 'id', ...(await initProducerId.decode(reply)) }
    const reader = { groupId: 'group', generationId: 1, memberId: 'member', groupInstanceId: null }
    const requests = [
      addPartitionsToTxn.encode({ ...producer, topics: [] }),
      addOffsetsToTxn.encode({ ...producer, groupId: 'group' }),
      txnOffsetCommit.encode({ producer, reader, offsets: [] }),
      endTxn.encode({ ...producer, transactionResult: true }),
    ]
    for (const parts of await Promise.all(requests))
      expect(Buffer.concat(parts).toString('hex')).toContain(reply.toString('hex', 6, 14))
  },
)

test('an OAuth token serves until it expires while its endpoint is down or silent, and is renewed when that is back', async () => {
  const grant = token => response => response.end(JSON.stringify({ access_token: token, expires_in: 100 }))
  let answer = grant('first')
  const server = createServer((_, response) => answer(response))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  vi.useFakeTimers({ toFake: ['Date'] })
  onTestFinished(() => {
    vi.useRealTimers()
    server.close().closeAllConnections()
  })
  const sasl = { mechanism: 'oauthbearer', tokenUrl: `http://127.0.0.1:${server.address().port}`, clientId: 'app' }
  const tokenAfter = async seconds => {
    vi.setSystemTime(Date.now() + seconds * 1000)
    return (await saslOptions({ sasl }).oauthBearerProvider()).value
  }
  expect(await tokenAfter(0)).toBe('first')
  answer = response => response.writeHead(503).end()
  expect(await tokenAfter(60)).toBe('first')
  await expect(tokenAfter(41)).rejects.toThrow('HTTP 503')
  answer = grant('second')
  expect(await tokenAfter(0)).toBe('second')
  answer = () => {}
  expect(await tokenAfter(60)).toBe('second')
})

test('a broker’s reason for refusing a login is quoted without secrets or control characters', () => {
  expect(quotable('bad\npassword "horse"', { password: 'horse' })).toBe('bad password "…"')
})
