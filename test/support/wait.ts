import { once } from 'node:events'
import { createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'

/** The condition's first true value. A condition that throws counts as false, and its last error is reported. */
export async function until(condition, what = String(condition), seconds = 60) {
  let failure = ''
  for (const deadline = Date.now() + seconds * 1000; Date.now() < deadline; await sleep(25)) {
    try {
      const value = await condition()
      if (value) return value
    } catch (error) {
      failure = `: ${error.message}`
    }
  }
  throw new Error(`waited ${seconds} s for ${typeof what === 'function' ? what() : what}${failure}`)
}

/** From below the range that the system gives to outgoing connections, one of which could otherwise take it first. */
export async function freePort() {
  for (;;) {
    const port = 12_000 + Math.floor(Math.random() * 20_000)
    const server = createServer().listen(port)
    const isFree = await once(server, 'listening').then(
      () => true,
      () => false,
    )
    await new Promise(resolve => server.close(resolve))
    if (isFree) return port
  }
}
