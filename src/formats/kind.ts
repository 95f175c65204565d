/** The descriptor of a format. To add a format, give it a folder, and a line in `kinds.ts`. */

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
  /** The run's memory limit. */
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

/** A format's own settings. They are `unknown` to code that handles every format. */
type Own<Keys extends z.ZodRawShape> = string extends keyof Keys ? unknown : z.infer<z.ZodObject<Keys>>

export interface FormatKind<Reads extends z.ZodRawShape = z.ZodRawShape, Writes extends z.ZodRawShape = z.ZodRawShape> {
  name: string
  /** The extensions of the format's files, if it can be in files. A sink uses the first. */
  extensions: string[]
  /** The format's own keys under `source` and `datasets`, and under `sink`. */
  readingKeys: Reads
  writingKeys: Writes
  /** The format's files are text, in any encoding. */
  isText?: boolean
  /** The encoding that a text file declares in its first bytes. */
  declaredEncoding?(head: Buffer): string | undefined
  suitsKeys?: boolean
  /** The format cannot be used on a topic. */
  needsFiles?: boolean
  /** The format can be written with a schema in any language, or with no schema. */
  takesAnySchema?: boolean
  /** Set if every value has a schema, which is then in this language. Otherwise, declared schemas are in Avro. */
  schemas?: SchemaLanguage
  /** Set if the values that are read have a schema, though writing needs none. */
  givesSchemas?: SchemaLanguage
  /** How the format's files may be compressed. */
  fileCodecs?: Compression[]
  /** Whether the format needs the registry when it is on a topic. */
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
  /** For an output file with a footer: makes the file at `to`, from the committed rows that the encoder has written to `from`. */
  finishFile?(from: string, to: string, finishing: Finishing): Promise<void>
}

export const defineFormat = <Reads extends z.ZodRawShape, Writes extends z.ZodRawShape>(
  kind: FormatKind<Reads, Writes>,
): FormatKind<Reads, Writes> => kind
