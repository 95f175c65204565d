/** Requests to a registry's nodes: credentials, time limits and failing over. */

import { Agent } from 'node:https'
import { unescape as decodeLeniently } from 'node:querystring'
import { SchemaRegistry } from '@kafkajs/confluent-schema-registry'
import { codeOf, Invalid, Outage, retryAfterMs } from '../../common/errors.js'
import { type RegistrySettings, urlsIn } from '../../common/settings/connections.js'
import { reveal } from '../../common/settings/secrets.js'
import { expireToken, tokenFor } from '../../common/settings/tokens.js'
import { unlessAborted } from '../../common/time/waiting.js'
import type { Registration } from '../schema.js'

interface HttpReply {
  status(): number
  header(name: string): string | undefined
  data(): unknown
  error(): Error | null
}

type Call = (params: object) => Promise<HttpReply>

/**
 * The client's own HTTP layer. Its public methods are not used: they drop the registry's error code, which alone tells
 * an unknown id from a wrong URL, and they change a subject's compatibility setting.
 */
interface Api {
  _manifest: { middleware: unknown[] }
  Schema: { find: Call }
  Subject: Record<Exclude<Method, 'find'>, Call>
}

export type Method = 'find' | 'all' | 'config' | 'version' | 'register' | 'registered' | 'compatible'

export interface Reply extends Partial<Registration> {
  status: number
  /** The node that gave the reply, as messages name it. */
  from: string
  id?: number
  subject?: string
  version?: number
  error_code?: number
  message?: string
  is_compatible?: boolean
  /** Why a schema is not compatible. */
  messages?: string[]
  compatibilityLevel?: string
  /** The whole body, if it is a list. */
  list?: unknown[]
}

interface Node {
  url: URL
  name: string
  api: Api
  /** The node has asked, with `Retry-After`, to be left alone until this time. */
  quietUntil: number
}

export class Nodes {
  private readonly nodes: Node[]
  private readonly agent: Agent | undefined
  private hasHadToken = false

  constructor(private readonly settings: RegistrySettings) {
    this.agent = settings.ca || settings.cert ? new Agent() : undefined
    this.nodes = (settings.urls ?? urlsIn(settings.url ?? '')).map(text => {
      const url = new URL(text)
      const host = url.origin + url.pathname.replace(/\/+$/, '')
      const agent = url.protocol === 'https:' ? this.agent : undefined
      const { api } = new SchemaRegistry({ host, agent, retry: { retries: 0 } }) as unknown as { api: Api }
      // As the innermost middleware, this hands every reply back whole.
      api._manifest.middleware.unshift(() => ({
        response: (next: () => Promise<HttpReply>) => next().catch((reply: unknown) => reply),
      }))
      return { url, name: `the schema registry at ${host}`, api, quietUntil: 0 }
    })
  }

  /** Makes another node the first to be asked. */
  rotate(): void {
    this.nodes.push(this.nodes.shift() as Node)
  }

  /** Tries each node in turn, starting with the one that answered last. Throws an Outage if all are down or busy. */
  async ask(method: Method, params: object): Promise<Reply> {
    const { nodes } = this
    let fault = `${nodes[0].name} has asked us to wait`
    for (const node of nodes.filter(each => each.quietUntil <= Date.now())) {
      const outcome = await this.askNode(node, method, params)
      if (typeof outcome === 'string') fault = outcome
      else {
        while (nodes[0] !== node) this.rotate()
        return outcome
      }
    }
    throw new Outage(fault, Math.min(...nodes.map(node => node.quietUntil)) - Date.now())
  }

  /** The reply, or what went wrong. */
  private async askNode(node: Node, method: Method, params: object): Promise<Reply | string> {
    const { timeoutMs } = this.settings
    for (const part of ['ca', 'cert', 'key', 'passphrase'] as const)
      if (this.agent) this.agent.options[part] = reveal(this.settings[part])
    const own = Object.entries(this.settings.headers ?? {}).map(([name, value]) => [
      name.toLowerCase(),
      reveal(value).trim(),
    ])
    const headers = { ...Object.fromEntries(own), ...(await this.credentials(node.url)) }
    const call = method === 'find' ? node.api.Schema.find : node.api.Subject[method]
    // The client never settles a reply that is cut off in its body.
    const late = new AbortController()
    const timer = setTimeout(() => late.abort(), timeoutMs)
    const reply = await unlessAborted(call({ ...params, headers, timeout: timeoutMs }), late.signal)
      .catch(error => (late.signal.aborted ? undefined : Promise.reject(error)))
      .finally(() => clearTimeout(timer))
    if (!reply) return `${node.name} did not answer in ${timeoutMs} ms`
    const failure = reply instanceof Error ? reply : reply.error()
    if (failure)
      return `${node.name} does not answer (${codeOf(failure) ?? failure.message}). Check schemaRegistry.url, .ca and .cert.`
    const status = reply.status()
    if (status >= 500 || status === 429 || status === 408) {
      node.quietUntil = Date.now() + retryAfterMs(reply.header('retry-after'))
      return `${node.name} answered HTTP ${status}`
    }
    if (status === 401) expireToken(this.settings)
    const body = reply.data()
    if (Array.isArray(body)) return { list: body, status, from: node.name }
    return { ...(typeof body === 'object' ? body : {}), status, from: node.name }
  }

  private async credentials(url: URL): Promise<Record<string, string>> {
    const { settings } = this
    if (settings.token || settings.tokenUrl || settings.tokenModule) {
      const { value } = await tokenFor(settings, settings.tokenModule, 'schemaRegistry').catch(error => {
        throw this.hasHadToken && error instanceof Invalid ? new Outage(error.message) : error
      })
      this.hasHadToken = true
      return { authorization: `Bearer ${value}` }
    }
    const { username = decodeLeniently(url.username), password = decodeLeniently(url.password) } = settings
    return username
      ? { authorization: `Basic ${Buffer.from(`${reveal(username)}:${reveal(password)}`).toString('base64')}` }
      : {}
  }
}
