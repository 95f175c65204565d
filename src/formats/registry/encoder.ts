import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import { BadData, Invalid, messageOf } from '../../common/errors.js'
import type { Encoder } from '../codec.js'
import type { CommonWriting } from '../kind.js'
import type { SchemaLanguage } from '../schema.js'
import { NoSchema, SchemaRefused } from '../schema.js'
import type { Registry } from './client.js'
import type { FramedSchema } from './framing.js'
import { PREFIX_BYTES } from './framing.js'

/** How long a subject's answer is cached. The subject's rule may be changed, or it may get a later version. */
const ANSWER_LIFE_MS = 60_000

/** Throws if the subject is named after a type, and there is no name. */
export function subjectOf(
  { subject, subjectStrategy, topic, part = 'value' }: CommonWriting,
  typeName: string | undefined,
): string {
  if (subject !== undefined || subjectStrategy === 'topic') return subject ?? `${topic}-${part}`
  if (typeName !== undefined) return subjectStrategy === 'record' ? typeName : `${topic}-${typeName}`
  const reason = `the subject strategy "${subjectStrategy}" needs a schema with a name, such as a record, a message or one with a title`
  throw new BadData(reason, reason)
}

/** The latest schema of a subject, for values of the sink's `message`. */
export async function latestOf(
  registry: Registry,
  language: SchemaLanguage<FramedSchema>,
  subject: string,
  message: string | undefined,
): Promise<FramedSchema> {
  const latest = await registry.versionOf(subject, 'latest', language, true)
  if (!latest)
    throw new SchemaRefused(
      `the subject "${subject}" has no schema in ${language.name}, and the sink’s "useLatest" is true`,
    )
  try {
    return ((message && latest.sibling?.(message)) || latest) as FramedSchema
  } catch (error) {
    throw new SchemaRefused(`the latest schema of the subject "${subject}" does not suit the sink: ${messageOf(error)}`)
  }
}

type Answer = ({ id: number; schema: FramedSchema } | { refusal: BadData }) & { staleAt?: number }

/**
 * With no registry, as in a dry run, nothing is registered and every id is 0. If a subject refuses an input's schema,
 * only the results with that schema fail. A refused declared schema would fail every result, so that ends the run.
 */
class FramedEncoder implements Encoder<FramedSchema> {
  caveat: string | undefined
  private readonly answers = new WeakMap<object, Answer>()

  constructor(
    private readonly language: SchemaLanguage<FramedSchema>,
    private readonly writing: CommonWriting,
    private readonly registry: Registry | undefined,
  ) {}

  prepare(schema: FramedSchema | undefined): Promise<void> | undefined {
    const { registry, answers } = this
    if (!registry || (!schema && !this.writing.useLatest)) return undefined
    const known = answers.get(schema ?? this)
    if (known && (known.staleAt === undefined || known.staleAt > Date.now())) return undefined
    const wasRefused = known !== undefined && 'refusal' in known
    return this.ask(registry, schema, wasRefused).then(answer => void answers.set(schema ?? this, answer))
  }

  refuses(schema: FramedSchema): boolean {
    return 'refusal' in (this.answers.get(schema) ?? {})
  }

  encode(value: unknown, given: FramedSchema | undefined, out: ByteWriter): undefined {
    const answer = this.answers.get(given ?? this)
    if (answer && 'refusal' in answer) throw answer.refusal
    // Offline, the latest schema is not known.
    if (!answer && this.writing.useLatest) return
    const schema = answer?.schema ?? given
    if (!schema) throw new NoSchema(this.language.name)
    if (schema.origin === 'input') this.caveat ??= schema.caveat
    out.reserve(PREFIX_BYTES)
    out.byte(0)
    out.at = out.bytes.writeInt32BE(answer?.id ?? 0, out.at)
    schema.encodeFramed(value, out)
  }

  /** Only the leader registers. Any node answers a look-up, so a first refusal is given time to change. */
  private async ask(registry: Registry, own: FramedSchema | undefined, wasRefused: boolean): Promise<Answer> {
    const { useLatest, register, message, subjectStrategy } = this.writing
    let subject = ''
    try {
      subject = subjectOf(this.writing, message ?? own?.typeName)
      const find = (): Promise<Answer | Invalid> =>
        this.find(registry, subject, own).catch(error => (error instanceof Invalid ? error : Promise.reject(error)))
      const answer = await (!wasRefused && (useLatest || !register)
        ? registry.onceCaughtUp(find, found => found instanceof Invalid, performance.now())
        : find())
      if (answer instanceof Invalid) throw answer
      return answer
    } catch (error) {
      if (error instanceof BadData) return { refusal: error }
      const failsAll = useLatest ? subjectStrategy === 'topic' : own?.origin === 'declared'
      if (!(error instanceof SchemaRefused) || failsAll) throw error
      const hint = `the subject "${subject}" refuses the schema of some inputs. Set source.schema or the sink’s "schema".`
      return { refusal: new BadData(error.message, hint), staleAt: Date.now() + ANSWER_LIFE_MS }
    }
  }

  private async find(registry: Registry, subject: string, own: FramedSchema | undefined): Promise<Answer> {
    const { useLatest, register, message } = this.writing
    if (own && !useLatest) return { id: await registry.idOf(subject, own, register), schema: own }
    const latest = await latestOf(registry, this.language, subject, message)
    const schema = message || !own?.typeName ? latest : siblingOr(latest, own.typeName)
    return { id: latest.id as number, schema, staleAt: Date.now() + ANSWER_LIFE_MS }
  }
}

function siblingOr(schema: FramedSchema, typeName: string): FramedSchema {
  try {
    return (schema.sibling?.(typeName) as FramedSchema) ?? schema
  } catch {
    return schema
  }
}

export function topicEncoder(
  language: SchemaLanguage<FramedSchema>,
  writing: CommonWriting,
  registry: Registry | undefined,
): Encoder<FramedSchema> {
  if (writing.framing !== 'none') return new FramedEncoder(language, writing, registry)
  return {
    encode(value, schema, out) {
      if (!schema) throw new NoSchema(language.name)
      schema.encode(value, out)
      return undefined
    },
  }
}
