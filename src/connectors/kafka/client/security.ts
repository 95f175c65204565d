import type { ConnectionOptions } from 'node:tls'
import type { Fields } from '../../../api/fields.js'
import type { KafkaSettings } from '../../../common/connections.js'
import { codeOf, Invalid, Outage } from '../../../common/errors.js'
import { loadModule, type Module, placeIn } from '../../../common/module.js'
import { reveal } from '../../../common/secrets.js'
import { unlessAborted } from '../../../common/waiting.js'

type Sasl = NonNullable<KafkaSettings['sasl']>

const TOKEN_TIMEOUT_MS = 10_000
/** How long a connection waits for a new token, when it could use the old one. */
const RENEWAL_WAIT_MS = 1000

interface Token {
  value: string
  extensions?: Record<string, string>
  renewAt: number
  expiresAt: number
  renewal?: Promise<Token>
}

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

async function grant({ tokenUrl = '', clientId, clientSecret, scope }: Sasl, hasWorked: boolean): Promise<Token> {
  const askedAt = Date.now()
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
  const lifeMs = (body.expires_in ?? 60) * 1000
  if (body.access_token) return { value: body.access_token, renewAt: askedAt + lifeMs / 2, expiresAt: askedAt + lifeMs }
  const isOutage =
    response.ok ||
    response.status >= 500 ||
    [408, 429].includes(response.status) ||
    (hasWorked && response.status === 404)
  throw isOutage
    ? new Outage(`${name} answered HTTP ${response.status} with no token`)
    : new Invalid(`${name} refused us (HTTP ${response.status}). Check kafka.sasl.`)
}

const providers = new WeakMap<Module, Promise<unknown>>()

/** What the module throws may quote a credential, so only its kind is told. */
async function provide(module: Module, hasWorked: boolean): Promise<Token> {
  if (!providers.has(module)) providers.set(module, loadModule(module))
  const provider = await providers.get(module)
  const refuse = (message: string): Invalid => new Invalid([{ where: module.where, message }])
  if (typeof provider !== 'function') throw refuse('the module’s default export must be a function')
  const askedAt = Date.now()
  const given = await unlessAborted(
    Promise.resolve().then(provider as () => Fields | undefined),
    AbortSignal.timeout(TOKEN_TIMEOUT_MS),
  ).catch(error => {
    const code = codeOf(error) ?? codeOf(error?.cause)
    const fault = `the token provider failed (${code ?? error?.name ?? 'it threw'})${placeIn(error?.stack)}`
    const isAway = error?.retryable || error?.name === 'TimeoutError' || /^(E[A-Z_]+|UND_ERR_.*)$/.test(code ?? '')
    throw hasWorked || isAway ? new Outage(fault) : refuse(fault)
  })
  const expiresAt = Number(given?.expiresAt)
  if (typeof given?.token !== 'string' || !(expiresAt > askedAt))
    throw refuse(
      'the module must return { token, expiresAt }, with a time in the future as a Date or in milliseconds since the epoch',
    )
  return {
    value: given.token,
    extensions: given.extensions as Token['extensions'],
    expiresAt,
    renewAt: (askedAt + expiresAt) / 2,
  }
}

const tokens = new WeakMap<Sasl, Token>()

/**
 * A granted token is renewed after half of its life, so that a connection gets one with ample time left. If that fails
 * or is slow, it serves until it expires.
 */
async function tokenFor(sasl: Sasl, module: Module | undefined): Promise<Pick<Token, 'value' | 'extensions'>> {
  if (sasl.token !== undefined) return { value: reveal(sasl.token) }
  const known = tokens.get(sasl)
  const renew = async (): Promise<Token> => {
    const token = await (module ? provide(module, known !== undefined) : grant(sasl, known !== undefined))
    tokens.set(sasl, token)
    return token
  }
  if (!known) return renew()
  if (known.renewAt > Date.now()) return known
  known.renewal ??= renew().finally(() => (known.renewal = undefined))
  const { renewal } = known
  const renewed = await unlessAborted(renewal, AbortSignal.timeout(RENEWAL_WAIT_MS)).catch(() => undefined)
  return renewed ?? (known.expiresAt > Date.now() ? known : renewal)
}

/** A broker's words on a failed login, fit for a log even if it repeats what it was sent. */
export function quotable(words: string, sasl: Sasl): string {
  const secrets = [reveal(sasl.password), reveal(sasl.token), tokens.get(sasl)?.value]
  return secrets
    .reduce<string>((text, secret) => (secret ? text.replaceAll(secret, '…') : text), words)
    .replace(/\p{Cc}/gu, ' ')
    .slice(0, 300)
}

/** As kafkajs takes them. Secrets are read anew for each connection. */
export function saslOptions({ sasl, tokenModule }: KafkaSettings): object | undefined {
  return (
    sasl && {
      mechanism: sasl.mechanism,
      username: reveal(sasl.username),
      password: reveal(sasl.password),
      async oauthBearerProvider() {
        const { value, extensions } = await tokenFor(sasl, tokenModule)
        return { value, extensions: { ...sasl.extensions, ...extensions } }
      },
    }
  )
}
