/** What a format must say of itself. To add one, give it a folder, and a line in `kinds.ts`. */

import type { z } from 'zod'
import type { Module } from '../common/host/module.js'
import type { Compression } from '../model/piece.js'
import type { Decoder, Encoder } from './codec.js'
import type { Found, Splitter } from './reading/splitter.js'
import type { Registry } from './registry/client.js'
import type { Schema, SchemaLanguage } from './schema.js'

/** The settings that every format has, as the compiler leaves them. A format of the user's own is a `module`. */
export interface Common {
  format: string
  schema?: string
  module?: Module
  framing?: 'confluent' | 'none'
  /** The name of a Protobuf message. */
  message?: string
}

export interface CommonReading extends Common {
  encoding?: string
  onTopic: boolean
  /** The run's limit. */
  memoryMb?: number
  keySchema?: string
}

export const SUBJECT_STRATEGIES = ['topic', 'record', 'topic-record'] as const
type SubjectStrategy = (typeof SUBJECT_STRATEGIES)[number]

export interface CommonWriting extends Common {
  name: string
  topic?: string
  directory?: string
  compression: Compression
  /** Set where this describes the writing of keys. */
  part?: 'key' | 'value'
  subject?: string
  subjectStrategy: SubjectStrategy
  useLatest: boolean
  register: boolean
  keyFormat: string
  keySchema?: string
  keyMessage?: string
  keySubjectStrategy: SubjectStrategy
}

export interface Finishing {
  compression: Compression
  /** The fields whose values the names of the file's folders hold. */
  inFolders: string[]
}

/** Reports a problem at the format's settings, or at one key of them. */
export type Report = (message: string, key?: string) => void

export interface SinkContext {
  source: CommonReading
  /** Whether results will have a schema: the sink's own, a step's, or the input's. */
  hasSchema: boolean
  report: Report
}

/** A format's own settings. Whoever has any format at all knows none of them. */
type Own<Keys extends z.ZodRawShape> = string extends keyof Keys ? unknown : z.infer<z.ZodObject<Keys>>

export interface FormatKind<Reads extends z.ZodRawShape = z.ZodRawShape, Writes extends z.ZodRawShape = z.ZodRawShape> {
  name: string
  /** Of its files, if it can be in files. The first is the one that a sink gives them. */
  extensions: string[]
  /** Its own keys under `source` and `datasets`, and under `sink`. */
  readingKeys: Reads
  writingKeys: Writes
  /** Its files are text, in any encoding. */
  isText?: boolean
  /** The encoding that such a file says it has, going by its first bytes. */
  declaredEncoding?(head: Buffer): string | undefined
  suitsKeys?: boolean
  /** It cannot be on a topic. */
  needsFiles?: boolean
  /** It is written by a schema in any language, or by none. */
  takesAnySchema?: boolean
  /** Set if each of its values has a schema, which is then in this language. Declared schemas are otherwise Avro's. */
  schemas?: SchemaLanguage
  /** Set if what it reads has a schema, though what it writes needs none. */
  givesSchemas?: SchemaLanguage
  /** How its files may be compressed. */
  fileCodecs?: Compression[]
  /** Whether it needs the registry when it is on a topic. */
  usesRegistry?(settings: Common): boolean
  checkReading?(reading: CommonReading & Own<Reads>, report: Report): void
  /** Whether a sink on a topic can take the source's format by default. Unset means that it can. */
  isInherited?(reading: CommonReading & Own<Reads>, writing: Own<Writes>): boolean
  /** Checks a sink, and fills in what it takes from the source. */
  planWriting?(writing: CommonWriting & Own<Writes>, context: SinkContext): void
  decoder(
    reading: CommonReading & Own<Reads>,
    schema: Schema | undefined,
    registry: Registry | undefined,
  ): Promise<Decoder>
  encoder(writing: CommonWriting & Own<Writes>, registry: Registry | undefined): Promise<Encoder>
  /** How a file's rows are found, going by its first bytes. Undefined asks for more of them. Unset means lines. */
  splitter?(
    bytes: Buffer,
    final: boolean,
    reading: CommonReading & Own<Reads>,
    file: string,
  ): Promise<Splitter | undefined>
  /** In place of a splitter, for a file with a footer, which can be read only when it is whole. */
  readFile?(
    file: { path: string; name: string },
    reading: CommonReading & Own<Reads>,
    remarks: string[],
  ): AsyncGenerator<Found>
  /** For such a file as output: makes it, at `to`, from the committed rows that its encoder has written to `from`. */
  finishFile?(from: string, to: string, finishing: Finishing): Promise<void>
}

export const defineFormat = <Reads extends z.ZodRawShape, Writes extends z.ZodRawShape>(
  kind: FormatKind<Reads, Writes>,
): FormatKind<Reads, Writes> => kind
