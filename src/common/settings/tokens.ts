/** Bearer tokens for Kafka and the schema registry: given as they are, granted by an OAuth endpoint, or made by a module. */

import type { Fields } from '../../api/fields.js'
import { codeOf, Invalid, Outage } from '../errors.js'
import { loadModule, type Module, placeIn } from '../host/module.js'
import { unlessAborted } from '../time/waiting.js'
import type { TokenSettings } from './connections.js'
import { reveal } from './secrets.js'

const TOKEN_TIMEOUT_MS = 10_000
/** How long a caller waits for a new token, when it could use the old token. */
const RENEWAL_WAIT_MS = 1000

interface Token {
  value: string
  extensions?: Record<string, string>
  renewAt: number
  expiresAt: number
  renewal?: Promise<Token>
}

async function grant(
  { tokenUrl = '', clientId, clientSecret, scope }: TokenSettings,
  key: string,
  hasWorked: boolean,
): Promise<Token> {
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
    : new Invalid(`${name} refused us (HTTP ${response.status}). Check ${key}.`)
}

const providers = new WeakMap<Module, Promise<unknown>>()

/** The module's error may quote a credential, so only the kind of error is reported. */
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

const tokens = new WeakMap<TokenSettings, Token>()

export const latestTokenOf = (settings: TokenSettings): string | undefined =>
  reveal(settings.token) ?? tokens.get(settings)?.value

/** Marks a token as expired, because a server has refused it early. */
export function expireToken(settings: TokenSettings): void {
  Object.assign(tokens.get(settings) ?? {}, { renewAt: 0, expiresAt: 0 })
}

/**
 * A granted token is renewed after half of its life, so that callers get a token with ample time left. If the renewal
 * fails or is slow, the old token is used until it expires. `module` is the bundled `tokenProvider`, and `key` says
 * where the settings are in the file.
 */
export async function tokenFor(
  settings: TokenSettings,
  module: Module | undefined,
  key: string,
): Promise<Pick<Token, 'value' | 'extensions'>> {
  if (settings.token !== undefined) return { value: reveal(settings.token) }
  const known = tokens.get(settings)
  const renew = async (): Promise<Token> => {
    const token = await (module ? provide(module, known !== undefined) : grant(settings, key, known !== undefined))
    tokens.set(settings, token)
    return token
  }
  if (!known) return renew()
  if (known.renewAt > Date.now()) return known
  known.renewal ??= renew().finally(() => (known.renewal = undefined))
  const { renewal } = known
  const renewed = await unlessAborted(renewal, AbortSignal.timeout(RENEWAL_WAIT_MS)).catch(() => undefined)
  return renewed ?? (known.expiresAt > Date.now() ? known : renewal)
}
