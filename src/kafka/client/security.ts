import type { ConnectionOptions } from 'node:tls'
import type { KafkaSettings } from '../../config/connections.js'
import { reveal } from '../../config/secrets.js'
import { codeOf, Invalid, Outage } from '../../model/errors.js'

type Sasl = NonNullable<KafkaSettings['sasl']>

const TOKEN_TIMEOUT_MS = 10_000

export function tlsOptions({ ssl }: KafkaSettings): ConnectionOptions | undefined {
  if (typeof ssl !== 'object') return ssl ? {} : undefined
  const { ca, cert, key, passphrase, servername, rejectUnauthorized } = ssl
  return {
    ca: reveal(ca),
    cert: reveal(cert),
    key: reveal(key),
    passphrase: reveal(passphrase),
    rejectUnauthorized,
    ...(servername && { servername }),
  }
}

async function grant(
  { tokenUrl = '', clientId, clientSecret, scope }: Sasl,
  hasWorked: boolean,
): Promise<{ value: string; renewAt: number }> {
  const name = `the token endpoint at ${new URL(tokenUrl).host}`
  const credentials = [clientId, clientSecret].map(part => encodeURIComponent(reveal(part) ?? '')).join(':')
  const response = await fetch(tokenUrl, {
    method: 'POST',
    headers: { authorization: `Basic ${btoa(credentials)}` },
    body: new URLSearchParams({ grant_type: 'client_credentials', ...(scope && { scope }) }),
    signal: AbortSignal.timeout(TOKEN_TIMEOUT_MS),
  }).catch((error: Error) => {
    throw new Outage(`${name} does not answer (${codeOf(error.cause) ?? error.name})`)
  })
  const body = (await response.json().catch(() => ({}))) as { access_token?: string; expires_in?: number }
  if (body.access_token) return { value: body.access_token, renewAt: Date.now() + (body.expires_in ?? 60) * 500 }
  const isOutage =
    response.ok ||
    response.status >= 500 ||
    [408, 429].includes(response.status) ||
    (hasWorked && response.status === 404)
  throw isOutage
    ? new Outage(`${name} answered HTTP ${response.status} with no token`)
    : new Invalid(`${name} refused us (HTTP ${response.status}). Check kafka.sasl.`)
}

const tokens = new WeakMap<Sasl, { value: string; renewAt: number }>()

/** A granted token is used for half of its life, so that a connection always gets one with ample time left. */
async function tokenFor(sasl: Sasl): Promise<{ value: string }> {
  if (sasl.token !== undefined) return { value: reveal(sasl.token) }
  const known = tokens.get(sasl)
  const token = known && known.renewAt > Date.now() ? known : await grant(sasl, known !== undefined)
  tokens.set(sasl, token)
  return token
}

/** As kafkajs takes them. Secrets are read anew for each connection. */
export function saslOptions({ sasl }: KafkaSettings): object | undefined {
  return (
    sasl && {
      mechanism: sasl.mechanism,
      username: reveal(sasl.username),
      password: reveal(sasl.password),
      oauthBearerProvider: () => tokenFor(sasl),
    }
  )
}
