/** The list of formats, and what follows from it. A format's libraries are loaded only if it is used. */

import type { z } from 'zod'
import type { RegistrySettings } from '../common/settings/connections.js'
import { type Merged, mergeKeys } from '../common/settings/keys.js'
import { avro, avroSchemas } from './avro/format.js'
import type { Decoder, Encoder } from './codec.js'
import { csv, tsv } from './csv/format.js'
import { json } from './json/format.js'
import { jsonSchema } from './json-schema/format.js'
import type { CommonReading, CommonWriting, FormatKind } from './kind.js'
import { parquet } from './parquet/format.js'
import { bytes, custom, text } from './plain/format.js'
import { protobuf } from './protobuf/format.js'
import type { Registry } from './registry/client.js'
import type { Schema, SchemaLanguage } from './schema.js'
import { xml } from './xml/format.js'

const ALL = [json, avro, protobuf, jsonSchema, parquet, xml, csv, tsv, text, bytes] as const

export const FORMATS: readonly FormatKind[] = ALL as unknown as FormatKind[]
export const READING_KEYS = mergeKeys(FORMATS.map(kind => kind.readingKeys)) as Merged<
  (typeof ALL)[number]['readingKeys']
>
export const WRITING_KEYS = mergeKeys(FORMATS.map(kind => kind.writingKeys)) as Merged<
  (typeof ALL)[number]['writingKeys']
>

export type Reading = CommonReading & z.infer<z.ZodObject<typeof READING_KEYS>>
export type Writing = CommonWriting & z.infer<z.ZodObject<typeof WRITING_KEYS>> & { rollBytes: number; rollMs: number }

/** Any other name is the path of a module. */
export const formatNamed = (name: string): FormatKind =>
  FORMATS.find(kind => kind.name === name) ?? (custom as FormatKind)

export const formatOfFile = (path: string): string | undefined =>
  FORMATS.find(kind => kind.extensions.some(each => path.toLowerCase().replace(/\.gz$/, '').endsWith(`.${each}`)))?.name

export const languageOf = (format?: string): SchemaLanguage => formatNamed(format ?? '').schemas ?? avroSchemas

/** A schema's text shows its language. */
export const languageOfText = (text: string): SchemaLanguage =>
  FORMATS.find(({ schemas }) => schemas?.mark && text.startsWith(schemas.mark))?.schemas ?? avroSchemas

export const loadSchema = async (text: string | undefined, origin?: Schema['origin']): Promise<Schema | undefined> =>
  text === undefined ? undefined : languageOfText(text).load(text, origin)

export const usesRegistry = (settings: Pick<CommonReading, 'format' | 'framing'>): boolean =>
  formatNamed(settings.format).usesRegistry?.(settings) ?? false

/** A source's settings as they apply to its keys. */
export const keyReadingOf = (reading: Reading, format: string): Reading => ({
  ...reading,
  format,
  schema: reading.keySchema,
  module: undefined,
})

/** A sink's settings as they apply to its keys. */
export const keyWritingOf = (sink: Writing): Writing => ({
  ...sink,
  part: 'key',
  format: sink.directory ? 'bytes' : sink.keyFormat,
  module: undefined,
  schema: sink.keySchema,
  message: sink.keyMessage,
  subject: undefined,
  subjectStrategy: sink.keySubjectStrategy,
  useLatest: false,
})

export async function openRegistry(settings: RegistrySettings | undefined): Promise<Registry | undefined> {
  return settings && new (await import('./registry/client.js')).Registry(settings)
}

export const createDecoder = async (reading: Reading, registry: Registry | undefined): Promise<Decoder> =>
  formatNamed(reading.format).decoder(reading, await loadSchema(reading.schema), registry)

export const createEncoder = (writing: Writing, registry: Registry | undefined): Promise<Encoder> =>
  formatNamed(writing.format).encoder(writing, registry)
