import { once } from 'node:events'
import { createServer } from 'node:http'
import { expect, onTestFinished, test } from 'vitest'
import { Process, SLOW } from '../support/millrace.js'

test('when Docker answers but cannot pull an image, npm start says so and takes the next route', SLOW, async () => {
  const engine = createServer(({ url }, response) => {
    const isInfo = url.endsWith('/info')
    const info = { OperatingSystem: 'none', IndexServerAddress: 'none', Runtimes: {}, Labels: [] }
    response.writeHead(isInfo ? 200 : 500).end(JSON.stringify(isInfo ? info : { message: 'pull access denied' }))
  })
  await once(engine.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => engine.close().closeAllConnections())
  const env = { KAFKA_BROKERS: '', DOCKER_HOST: `tcp://127.0.0.1:${engine.address().port}`, PATH: '/absent' }
  expect(await new Process(process.execPath, ['--import', 'tsx', 'scripts/demo.ts'], { env }).done).toMatchObject({
    status: 0,
    stderr: expect.stringMatching(/Docker could not start a broker \(.*pull access denied/),
    stdout: expect.stringMatching(/from files.*Some results.*5,000 in/s),
  })
})
