import { BadData, codeOf, Invalid, messageOf, Outage } from '../../common/errors.js'
import type { RegistrySettings } from '../../common/settings/connections.js'
import { Backoff, sleep } from '../../common/time/waiting.js'
import { type Registration, type Schema, type SchemaLanguage, SchemaRefused, UnknownSchema } from '../schema.js'
import { relativeTo, resolveIn } from './contexts.js'
import { Nodes, type Reply } from './nodes.js'

const SUBJECT_NOT_FOUND = 40401
const VERSION_NOT_FOUND = 40402
const SCHEMA_NOT_FOUND = 40403
/** The subject or the whole registry is in read-only or import mode, as during a migration or a fail-over. */
const NOT_PERMITTED_NOW = 42205
const FORMAT_OF_TYPE: Record<string, string> = { AVRO: 'avro', PROTOBUF: 'protobuf', JSON: 'json-schema' }
const RIGHTS = { registered: 'read', register: 'write', compatible: 'check compatibility with' }

const isAnswer = (reply: Reply): boolean => reply.error_code === SCHEMA_NOT_FOUND || reply.schema !== undefined

const badData = (reason: string): BadData => new BadData(reason, reason)

/** Whatever is not a clear answer from a registry is an Outage, and so never makes a dead letter. */
export class Registry {
  private readonly nodes: Nodes
  /** Schemas by id and content, so that the topics which use one schema share it. */
  private readonly loaded = new Map<string, Schema>()

  constructor(private readonly settings: RegistrySettings) {
    this.nodes = new Nodes(settings)
  }

  /** Throws Invalid if the URL or the credentials are wrong. */
  async probe(): Promise<void> {
    const reply = await this.askForAnyId()
    if (isAnswer(reply)) return
    // A registry with access rules may not tell whether an id exists.
    if (reply.status === 403 && (await this.nodes.ask('all', {})).status === 200) return
    throw new Invalid(this.unexpected(reply).message)
  }

  /**
   * A node that is not the leader answers from its own copy, which may be behind. So this asks one node after another,
   * until the result is no longer missing, or `catchUpMs` have passed. `since` is the `performance.now()` by which the
   * result had to exist.
   */
  async onceCaughtUp<T>(
    find: (isLastTry: boolean) => Promise<T>,
    isMissing: (found: T) => boolean,
    since: number,
  ): Promise<T> {
    for (const backoff = new Backoff(50, 1000); ; this.nodes.rotate()) {
      const leftMs = since + this.settings.catchUpMs - performance.now()
      const found = await find(leftMs <= 0)
      if (leftMs <= 0 || !isMissing(found)) return found
      await sleep(Math.min(leftMs, backoff.nextMs()))
    }
  }

  /**
   * Gives BadData if the id or GUID names no schema in this language. `subject` tells the registry which context is meant. Some
   * registries look only in that subject, so the id is then sought without it. That could find another context's schema while the
   * node is behind, so it is done only on the last try, or where there is no other context.
   */
  async schema<Own extends Schema>(
    id: number | string,
    language: SchemaLanguage<Own>,
    subject?: string,
    isLastTry = false,
  ): Promise<Own | BadData> {
    const isGuid = typeof id === 'string'
    const unknown = `the registry has no schema with the ${isGuid ? 'GUID' : 'id'} ${id}`
    if (!isGuid && !(id >= 0)) return badData(unknown)
    const reply = await this.nodes.ask('find', isGuid ? { path: `/schemas/guids/${id}` } : { id, subject })
    if (!isGuid && subject !== undefined && reply.schema === undefined && reply.status !== 401) {
      // Access rules may hide the subject, and that does not change with time.
      if (isLastTry || reply.status !== 404 || (await this.contexts()).length === 1) return this.schema(id, language)
      return new UnknownSchema(unknown, unknown)
    }
    if (reply.error_code === SCHEMA_NOT_FOUND) return new UnknownSchema(unknown, unknown)
    if (isGuid && [404, 405].includes(reply.status) && isAnswer(await this.askForAnyId()))
      return badData(`the registry cannot look up the GUID ${id}. That needs Confluent’s version 8 or later.`)
    if (reply.schema === undefined) throw this.unexpected(reply)
    const holder = reply.subject ?? (reply.references?.length && !isGuid ? await this.holderOf(id, subject) : '')
    return this.load(
      { ...reply, subject: holder },
      isGuid ? (reply.id ?? id) : id,
      language,
      isGuid ? reply.subject : subject,
    )
  }

  /** Undefined if the subject's version cannot be fetched. With `isNeeded`, only a clear "not found" gives undefined. */
  async versionOf(
    subject: string,
    version: unknown,
    language: SchemaLanguage,
    isNeeded = false,
  ): Promise<Schema | undefined> {
    const reply = await this.version(subject, version)
    if (reply.id === undefined || reply.schema === undefined) {
      if (isNeeded && reply.error_code !== SUBJECT_NOT_FOUND && reply.error_code !== VERSION_NOT_FOUND)
        throw this.unexpected(reply)
      return undefined
    }
    const schema = await this.load({ subject, ...reply }, reply.id, language, subject)
    return schema instanceof BadData ? undefined : schema
  }

  private async load<Own extends Schema>(
    { schema = '', schemaType = 'AVRO', references: own = [], subject: holder = '' }: Reply,
    id: number | string,
    language: SchemaLanguage<Own>,
    foundUnder: string | undefined,
  ): Promise<Own | BadData> {
    if (schemaType !== language.registryType) {
      const format = FORMAT_OF_TYPE[schemaType]
      return badData(`schema ${id} is ${schemaType}, not ${language.name}${format ? `. Try "format: ${format}".` : ''}`)
    }
    const references = (own ?? []).map(each => ({ ...each, subject: resolveIn(holder, each.subject) }))
    const registration = {
      schema,
      ...(schemaType !== 'AVRO' && { schemaType }),
      ...(references.length > 0 && { references }),
    }
    const key = JSON.stringify([id, registration])
    if (this.loaded.has(key)) return this.loaded.get(key) as Own
    const referenced = new Map((await this.gather('', references, new Map())).values())
    try {
      const found = await language.fromRegistry({ ...registration, foundUnder }, referenced)
      this.loaded.set(key, Object.assign(found, { id: typeof id === 'number' ? id : undefined }))
      return found
    } catch (error) {
      // The language's library is loaded here, and a system error while loading it is not the schema's fault.
      if (/^E[A-Z]+$|MODULE_NOT_FOUND$/.test(codeOf(error) ?? ''))
        throw new Outage(`schema ${id} could not be loaded: ${messageOf(error)}`)
      return badData(`schema ${id} is not valid ${language.name}: ${messageOf(error)}`)
    }
  }

  /** One of the subjects that hold a schema, for a registry that does not name one with the schema. */
  private async holderOf(id: number, subject: string | undefined): Promise<string> {
    const reply = await this.nodes.ask('find', { path: `/schemas/ids/${id}/versions`, subject })
    if (reply.error_code === SCHEMA_NOT_FOUND && (await this.contexts()).length > 1)
      throw new Outage(`${reply.from} does not yet show the subjects of schema ${id}`)
    return (reply.list?.[0] as Pick<Reply, 'subject'> | undefined)?.subject ?? ''
  }

  /** Empty if the registry does not tell. */
  private async contexts(): Promise<unknown[]> {
    return (await this.nodes.ask('all', { path: '/contexts' })).list ?? []
  }

  private askForAnyId(): Promise<Reply> {
    return this.nodes.ask('find', { id: 2 ** 31 - 1 })
  }

  /** The schema's id under a subject. Throws Invalid if the subject will not have it. */
  async idOf(subject: string, { registration }: Pick<Schema, 'registration'>, register: boolean): Promise<number> {
    const schema = (await this.withReferences(subject, registration, register ? 'register' : 'require')) as Registration
    // Looking first means that a pipeline whose schemas are all registered needs no right to write.
    const known = await this.askSubject('registered', subject, schema)
    if (known.id !== undefined) return known.id
    if (known.status === 422) throw this.refused(subject, known)
    if (known.error_code !== SUBJECT_NOT_FOUND && known.error_code !== SCHEMA_NOT_FOUND) throw this.unexpected(known)
    if (!register) {
      const reason = `the subject "${subject}" does not have the output schema, and the sink’s "register" is false`
      // Some registries give the same error code for a missing schema as for a missing subject.
      const latest = known.error_code === SUBJECT_NOT_FOUND ? await this.version(subject, 'latest') : undefined
      throw latest && latest.schema === undefined ? new Invalid(reason) : new SchemaRefused(reason)
    }
    let reply = await this.askSubject('register', subject, schema)
    // Apicurio also answers 409 to the loser of a race to create a subject. A real conflict gets 409 again on the retry.
    if (reply.status === 409) reply = await this.askSubject('register', subject, schema)
    if (reply.id !== undefined) return reply.id
    throw reply.status === 409 || reply.status === 422 ? this.refused(subject, reply) : this.unexpected(reply)
  }

  /** Throws as `idOf` would, but registers nothing. */
  async checkCompatible(subject: string, schema: Schema, language: SchemaLanguage, register: boolean): Promise<void> {
    if (!register) return void (await this.idOf(subject, schema, false))
    const body = await this.withReferences(subject, schema.registration, 'look')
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

  /** The versions that a new schema must be compatible with: the latest, unless the subject's rule is known to be transitive. */
  private async versionsThatCount(subject: string): Promise<unknown[]> {
    const { nodes } = this
    const own = (await nodes.ask('config', { subject })).compatibilityLevel
    const rule = own ?? (await nodes.ask('config', { path: '/config' })).compatibilityLevel
    if (!rule?.endsWith('_TRANSITIVE')) return ['latest']
    return (await nodes.ask('all', { path: `/subjects/${encodeURIComponent(subject)}/versions` })).list ?? ['latest']
  }

  /**
   * What to send for a schema under a subject. Each local import has a subject of its own name in the same context, as
   * with Confluent's serializers. Undefined if an import is not registered.
   */
  private async withReferences(
    holder: string,
    { imports, foundUnder: _foundUnder, ...registration }: Registration,
    mode: 'register' | 'require' | 'look',
  ): Promise<Registration | undefined> {
    const known = registration.references?.map(each => ({ ...each, subject: relativeTo(holder, each.subject) }))
    if (!imports?.size) return { ...registration, references: known }
    const references: Registration['references'] = []
    for (const [name, imported] of imports) {
      const subject = resolveIn(holder, name)
      if (mode !== 'look') await this.idOf(subject, { registration: imported }, mode === 'register')
      const body = await this.withReferences(subject, imported, 'look')
      const reply = body && (await this.askSubject('registered', subject, body))
      if (reply?.version === undefined && mode === 'look') return undefined
      if (reply?.version === undefined)
        throw new Outage(`the schema registry does not yet show the subject "${subject}"`)
      references.push({ name, subject: name, version: reply.version })
    }
    return { ...registration, references }
  }

  private version(subject: string, version: unknown): Promise<Reply> {
    return this.nodes.ask('version', { subject, version })
  }

  private async gather(
    holder: string,
    references: Registration['references'],
    found: Map<string, [name: string, text: string]>,
  ): Promise<typeof found> {
    for (const { name, version, ...reference } of references ?? []) {
      const subject = resolveIn(holder, reference.subject)
      const key = `${version} ${subject}`
      if (found.has(key)) continue
      const reply = await this.nodes.ask('version', { subject, version, deleted: true })
      if (reply.error_code === SUBJECT_NOT_FOUND || reply.error_code === VERSION_NOT_FOUND) {
        this.nodes.rotate()
        throw new Outage(
          `${reply.from} does not show version ${version} of the subject "${subject}", which a schema refers to`,
        )
      }
      if (reply.schema === undefined) throw this.unexpected(reply)
      found.set(key, [name, reply.schema])
      await this.gather(reply.subject ?? subject, reply.references, found)
    }
    return found
  }

  /** A refusal with an error code comes from the registry itself, and not from a gateway in front of it. */
  private async askSubject(
    method: keyof typeof RIGHTS,
    subject: string,
    body: Registration,
    more = {},
  ): Promise<Reply> {
    const reply = await this.nodes.ask(method, { subject, body, ...more })
    if (reply.status === 403 && reply.error_code !== undefined)
      throw new Invalid(`${reply.from} denies us the right to ${RIGHTS[method]} the subject "${subject}"`)
    if (reply.error_code === NOT_PERMITTED_NOW) {
      this.nodes.rotate()
      throw new Outage(`${reply.from} takes no new schema for the subject "${subject}" now, as in read-only mode`)
    }
    return reply
  }

  private refused(subject: string, { status, messages, message = messages?.join('; ') }: Reply): SchemaRefused {
    const fault = status === 422 ? 'is refused by' : 'is incompatible with'
    return new SchemaRefused(`the output schema ${fault} the subject "${subject}"${message ? `: ${message}` : ''}`)
  }

  /** Another node may do better. */
  private unexpected({ status, from }: Reply): Outage {
    this.nodes.rotate()
    if (status === 401 || status === 403)
      return new Outage(`${from} refuses us (HTTP ${status}). Check the credentials in schemaRegistry.`)
    return new Outage(`${from} answered HTTP ${status}. Check schemaRegistry.url, with its path.`)
  }
}
