import { Agent } from 'node:https'
import { unescape as decodeLeniently } from 'node:querystring'
import { SchemaRegistry } from '@kafkajs/confluent-schema-registry'
import type { RegistrySettings } from '../../common/connections.js'
import { BadData, codeOf, Invalid, messageOf, Outage } from '../../common/errors.js'
import { reveal } from '../../common/secrets.js'
import { unlessAborted } from '../../common/waiting.js'
import { type Registration, type Schema, type SchemaLanguage, SchemaRefused } from '../schema.js'

const SUBJECT_NOT_FOUND = 40401
const VERSION_NOT_FOUND = 40402
const SCHEMA_NOT_FOUND = 40403
const FORMAT_OF_TYPE: Record<string, string> = { AVRO: 'avro', PROTOBUF: 'protobuf', JSON: 'json-schema' }
const RIGHTS = { registered: 'read', register: 'write', compatible: 'check compatibility with' }

interface HttpReply {
  status(): number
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
  Subject: Record<'all' | 'config' | 'version' | 'register' | 'registered' | 'compatible', Call>
}

interface Reply extends Partial<Registration> {
  status: number
  id?: number
  version?: number
  schemaType?: string
  error_code?: number
  message?: string
  is_compatible?: boolean
  /** Why a schema is not compatible. */
  messages?: string[]
  compatibilityLevel?: string
  /** The whole body, if it is a list. */
  list?: unknown[]
}

const isAnswer = (reply: Reply): boolean => reply.error_code === SCHEMA_NOT_FOUND || reply.schema !== undefined

/** Whatever is not a clear answer from a registry is an Outage, and so never makes a dead letter. */
export class Registry {
  private readonly api: Api
  private readonly name: string
  private readonly agent: Agent | undefined

  constructor(private readonly settings: RegistrySettings) {
    const url = new URL(settings.url)
    const host = url.origin + url.pathname.replace(/\/+$/, '')
    this.agent = (settings.ca || settings.cert) && url.protocol === 'https:' ? new Agent() : undefined
    this.name = `the schema registry at ${host}`
    this.api = (new SchemaRegistry({ host, agent: this.agent }) as unknown as { api: Api }).api
    // As the innermost middleware, this hands every reply back whole, and keeps the client from retrying.
    this.api._manifest.middleware.unshift(() => ({
      response: (next: () => Promise<HttpReply>) => next().catch((reply: unknown) => reply),
    }))
  }

  /** Throws Invalid if the URL or the credentials are wrong. */
  async probe(): Promise<void> {
    const reply = await this.askForAnyId()
    if (isAnswer(reply)) return
    // A registry with access rules may not tell whether an id exists.
    if (reply.status === 403 && (await this.call(this.api.Subject.all, {})).status === 200) return
    const outage = this.unexpected(reply)
    throw reply.status >= 500 || reply.status === 429 || reply.status === 408 ? outage : new Invalid(outage.message)
  }

  /** Gives BadData if the registry confirms that the id or GUID names no schema in this language. */
  async schema<Own extends Schema>(id: number | string, language: SchemaLanguage<Own>): Promise<Own | BadData> {
    const refuse = (reason: string): BadData => new BadData(reason, reason)
    const isGuid = typeof id === 'string'
    const reply =
      isGuid || id >= 0
        ? await this.call(this.api.Schema.find, isGuid ? { path: `/schemas/guids/${id}` } : { id })
        : undefined
    if (!reply || reply.error_code === SCHEMA_NOT_FOUND)
      return refuse(`the registry has no schema with the ${isGuid ? 'GUID' : 'id'} ${id}`)
    const { schema, references, schemaType = 'AVRO' } = reply
    if (isGuid && [404, 405].includes(reply.status) && isAnswer(await this.askForAnyId()))
      return refuse(`the registry cannot look up the GUID ${id}. That needs Confluent’s version 8 or later.`)
    if (schema === undefined) throw this.unexpected(reply)
    if (schemaType !== language.registryType) {
      const format = FORMAT_OF_TYPE[schemaType]
      return refuse(`schema ${id} is ${schemaType}, not ${language.name}${format ? `. Try "format: ${format}".` : ''}`)
    }
    const referenced = new Map((await this.gather(references, new Map())).values())
    const registration = {
      schema,
      ...(schemaType !== 'AVRO' && { schemaType }),
      ...(references?.length && { references }),
    }
    return language
      .fromRegistry(registration, referenced)
      .then(found => Object.assign(found, { id: isGuid ? reply.id : id }))
      .catch(error => {
        // The language's library is loaded here, and a system error in that is no fault of the schema's.
        if (/^E[A-Z]+$|MODULE_NOT_FOUND$/.test(codeOf(error) ?? ''))
          throw new Outage(`schema ${id} could not be loaded: ${messageOf(error)}`)
        return refuse(`schema ${id} is not valid ${language.name}: ${messageOf(error)}`)
      })
  }

  /** Undefined if the subject has no such version that can be had. If it `isNeeded`, only a clear answer counts as that. */
  async versionOf(
    subject: string,
    version: unknown,
    language: SchemaLanguage,
    isNeeded = false,
  ): Promise<Schema | undefined> {
    const reply = await this.version(subject, version)
    const isClear =
      reply.id !== undefined || reply.error_code === SUBJECT_NOT_FOUND || reply.error_code === VERSION_NOT_FOUND
    if (isNeeded && !isClear) throw this.unexpected(reply)
    const schema = reply.id === undefined ? undefined : await this.schema(reply.id, language)
    return schema instanceof BadData ? undefined : schema
  }

  private askForAnyId(): Promise<Reply> {
    return this.call(this.api.Schema.find, { id: 2 ** 31 - 1 })
  }

  /** The schema's id under a subject. Throws Invalid if the subject will not have it. */
  async idOf(subject: string, { registration }: Pick<Schema, 'registration'>, register: boolean): Promise<number> {
    const schema = (await this.withReferences(registration, register ? 'register' : 'require')) as Registration
    // Looking first means that a pipeline whose schemas are all registered needs no right to write.
    const known = await this.askSubject('registered', subject, schema)
    if (known.id !== undefined) return known.id
    if (known.status === 422) throw this.refused(subject, known)
    if (known.error_code !== SUBJECT_NOT_FOUND && known.error_code !== SCHEMA_NOT_FOUND) throw this.unexpected(known)
    if (!register) {
      const reason = `the subject "${subject}" does not have the output schema, and the sink’s "register" is false`
      // Some registries give the same code for a schema that a subject lacks as for a subject that they lack.
      const latest = known.error_code === SUBJECT_NOT_FOUND ? await this.version(subject, 'latest') : undefined
      if (latest && latest.status >= 500) throw this.unexpected(latest)
      throw latest && latest.schema === undefined ? new Invalid(reason) : new SchemaRefused(reason)
    }
    let reply = await this.askSubject('register', subject, schema)
    // Apicurio also answers 409 to the loser of a race to create a subject. A real conflict is answered so again.
    if (reply.status === 409) reply = await this.askSubject('register', subject, schema)
    if (reply.id !== undefined) return reply.id
    throw reply.status === 409 || reply.status === 422 ? this.refused(subject, reply) : this.unexpected(reply)
  }

  /** Throws as `idOf` would, but registers nothing. */
  async checkCompatible(subject: string, schema: Schema, language: SchemaLanguage, register: boolean): Promise<void> {
    if (!register) return void (await this.idOf(subject, schema, false))
    const body = await this.withReferences(schema.registration, 'look')
    // Until its imports are registered, the registry cannot judge it.
    if (!body || (await this.askSubject('registered', subject, body)).id !== undefined) return
    // With no version, the subject's own rule says which versions count. An older registry checks one at a time.
    const path = `/compatibility/subjects/${encodeURIComponent(subject)}/versions`
    const reply = await this.askSubject('compatible', subject, body, { path, verbose: true })
    const isOlder = reply.status === 405 || (reply.status === 404 && reply.error_code !== SUBJECT_NOT_FOUND)
    if (!isOlder) return this.heed(reply, subject, schema, language, 'latest')
    for (const version of await this.versionsThatCount(subject))
      await this.heed(
        await this.askSubject('compatible', subject, body, { version, verbose: true }),
        subject,
        schema,
        language,
        version,
      )
  }

  /** Throws unless a compatibility check has passed. If the registry gives no reasons, the schemas are compared here. */
  private async heed(
    reply: Reply,
    subject: string,
    schema: Schema,
    language: SchemaLanguage,
    version: unknown,
  ): Promise<void> {
    if (reply.is_compatible || reply.error_code === SUBJECT_NOT_FOUND || reply.error_code === VERSION_NOT_FOUND) return
    if (reply.is_compatible !== false && reply.status !== 422) throw this.unexpected(reply)
    if (reply.message || reply.messages?.length) throw this.refused(subject, reply)
    const other = await this.versionOf(subject, version, language)
    const changes = other ? schema.changesSince?.(other).join('; ') : ''
    throw this.refused(subject, { ...reply, message: changes && `compared with version ${version}, ${changes}` })
  }

  /** The latest, unless the subject's rule is known to be transitive. */
  private async versionsThatCount(subject: string): Promise<unknown[]> {
    const { config, all } = this.api.Subject
    const own = (await this.call(config, { subject })).compatibilityLevel
    const rule = own ?? (await this.call(config, { path: '/config' })).compatibilityLevel
    if (!rule?.endsWith('_TRANSITIVE')) return ['latest']
    return (await this.call(all, { path: `/subjects/${encodeURIComponent(subject)}/versions` })).list ?? ['latest']
  }

  /** Each local import has a subject of its own name, as with Confluent's serializers. Undefined if one is not there. */
  private async withReferences(
    { imports, ...registration }: Registration,
    mode: 'register' | 'require' | 'look',
  ): Promise<Registration | undefined> {
    if (!imports?.size) return registration
    const references: Registration['references'] = []
    for (const [name, imported] of imports) {
      if (mode !== 'look') await this.idOf(name, { registration: imported }, mode === 'register')
      const body = await this.withReferences(imported, 'look')
      const reply = body && (await this.askSubject('registered', name, body))
      if (reply?.version === undefined && mode === 'look') return undefined
      if (reply?.version === undefined) throw new Outage(`${this.name} does not yet show the subject "${name}"`)
      references.push({ name, subject: name, version: reply.version })
    }
    return { ...registration, references }
  }

  private version(subject: string, version: unknown): Promise<Reply> {
    return this.call(this.api.Subject.version, { subject, version })
  }

  private async gather(
    references: Registration['references'],
    found: Map<string, [name: string, text: string]>,
  ): Promise<typeof found> {
    for (const { name, subject, version } of references ?? []) {
      const key = `${version} ${subject}`
      if (found.has(key)) continue
      const reply = await this.call(this.api.Subject.version, { subject, version, deleted: true })
      if (reply.schema === undefined) throw this.unexpected(reply)
      found.set(key, [name, reply.schema])
      await this.gather(reply.references, found)
    }
    return found
  }

  /** A refusal with an error code is the registry's own, and not that of a gateway in front of it. */
  private async askSubject(
    method: keyof typeof RIGHTS,
    subject: string,
    body: Registration,
    more = {},
  ): Promise<Reply> {
    const reply = await this.call(this.api.Subject[method], { subject, body, ...more })
    if (reply.status === 403 && reply.error_code !== undefined)
      throw new Invalid(`${this.name} denies us the right to ${RIGHTS[method]} the subject "${subject}"`)
    return reply
  }

  private async call(method: Call, params: object): Promise<Reply> {
    const { timeoutMs, headers = {} } = this.settings
    for (const part of ['ca', 'cert', 'key', 'passphrase'] as const)
      if (this.agent) this.agent.options[part] = reveal(this.settings[part])
    const own = Object.entries(headers).map(([name, value]) => [name.toLowerCase(), reveal(value).trim()])
    // The client never settles a reply that is cut off in its body.
    const late = new AbortController()
    const timer = setTimeout(() => late.abort(new Outage(`${this.name} did not answer in ${timeoutMs} ms`)), timeoutMs)
    const reply = await unlessAborted(
      method({ ...params, headers: { ...Object.fromEntries(own), ...this.credentials() }, timeout: timeoutMs }),
      late.signal,
    ).finally(() => clearTimeout(timer))
    const failure = reply instanceof Error ? reply : reply.error()
    if (failure)
      throw new Outage(
        `${this.name} does not answer (${codeOf(failure) ?? failure.message}). Check schemaRegistry.url, .ca and .cert.`,
      )
    const body = reply.data()
    return { ...(Array.isArray(body) ? { list: body } : typeof body === 'object' ? body : {}), status: reply.status() }
  }

  private credentials(): Record<string, string> {
    const url = new URL(this.settings.url)
    const { token, username = decodeLeniently(url.username), password = decodeLeniently(url.password) } = this.settings
    if (token) return { authorization: `Bearer ${reveal(token)}` }
    return username
      ? { authorization: `Basic ${Buffer.from(`${reveal(username)}:${reveal(password)}`).toString('base64')}` }
      : {}
  }

  private refused(subject: string, { status, messages, message = messages?.join('; ') }: Reply): SchemaRefused {
    const fault = status === 422 ? 'is refused by' : 'is incompatible with'
    return new SchemaRefused(`the output schema ${fault} the subject "${subject}"${message ? `: ${message}` : ''}`)
  }

  private unexpected({ status }: Reply): Outage {
    if (status === 401 || status === 403)
      return new Outage(`${this.name} refuses us (HTTP ${status}). Check the credentials in schemaRegistry.`)
    return new Outage(
      `${this.name} answered HTTP ${status}${status < 500 ? '. Check schemaRegistry.url, with its path.' : ''}`,
    )
  }
}
