import { once } from 'node:events'
import { readFile } from 'node:fs/promises'
import { createServer, type Server } from 'node:http'
import type { AddressInfo } from 'node:net'
import { codeOf, Invalid } from '../../common/errors.js'
import { packagePath } from '../../common/host/package-root.js'
import type { Monitor } from './monitor.js'
import { Status } from './status.js'

const DEFAULT_PORT = 9464
const TEXT = 'text/plain; charset=utf-8'
const HEADERS = {
  'cache-control': 'no-store',
  'x-content-type-options': 'nosniff',
  'content-security-policy': "default-src 'self'; img-src data:",
}

type Reply = [status: number, type: string, body: string | Buffer]

const asset = (file: string, type: string) => async (): Promise<Reply> => [
  200,
  `${type}; charset=utf-8`,
  await readFile(packagePath(`dist/service/observability/page/${file}`)),
]

const ROUTES: Record<string, (monitor: Monitor, status: Status) => Reply | Promise<Reply>> = {
  '/': asset('index.html', 'text/html'),
  '/page.css': asset('page.css', 'text/css'),
  '/page.js': asset('page.js', 'text/javascript'),
  '/status.json': (_, status) => [200, 'application/json', JSON.stringify(status.snapshot())],
  '/healthz': ({ healthy }) => (healthy ? [200, TEXT, 'ok\n'] : [503, TEXT, 'the loop is stuck\n']),
  '/readyz': ({ unreadiness }) =>
    unreadiness.length === 0 ? [200, TEXT, 'ok\n'] : [503, TEXT, `${unreadiness.join('\n')}\n`],
  '/metrics': async ({ metrics }) => [200, metrics.contentType, await metrics.text()],
}

async function listen(server: Server, { port, host }: { port?: number; host?: string }): Promise<void> {
  try {
    await once(server.listen(port ?? DEFAULT_PORT, host), 'listening')
  } catch (error) {
    const taken = codeOf(error) === 'EADDRINUSE'
    if (taken && port === undefined) return listen(server, { port: 0, host })
    throw new Invalid(
      `cannot listen on port ${port ?? DEFAULT_PORT}: ${taken ? 'it is in use' : codeOf(error)}. Set http.port to another, or to 0 for any free one.`,
    )
  }
}

/** Serves metrics, probes and the status page. Gives the function that stops it. */
export async function serve(monitor: Monitor): Promise<() => void> {
  const status = new Status(monitor)
  const server = createServer(async ({ url = '', method }, response) => {
    const [path] = url.split('?')
    const answer = async (): Promise<Reply> => {
      if (method !== 'GET' && method !== 'HEAD') return [405, TEXT, 'read only\n']
      return Object.hasOwn(ROUTES, path) ? ROUTES[path](monitor, status) : [404, TEXT, 'not found\n']
    }
    const [code, type, body] = await answer().catch((): Reply => [500, TEXT, 'failed\n'])
    response.writeHead(code, { ...HEADERS, 'content-type': type }).end(body)
  })
  await listen(server, monitor.plan.settings.http)
  const { port } = server.address() as AddressInfo
  monitor.info(`status and metrics at http://localhost:${port}/`, { port })
  return () => {
    status.close()
    server.close().closeAllConnections()
  }
}
