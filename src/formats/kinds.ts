/** The list of formats, and what follows from it. A format's libraries are loaded only if it is used. */

import type { z } from 'zod'
import type { RegistrySettings } from '../common/connections.js'
import { type Merged, mergeKeys } from '../common/settings-keys.js'
import { avro, avroSchemas } from './avro/format.js'
import type { Decoder, Encoder } from './codec.js'
import { csv, tsv } from './csv/format.js'
import { json } from './json/format.js'
import type { CommonReading, CommonWriting, FormatKind } from './kind.js'
import { bytes, custom, text } from './plain/format.js'
import type { Registry } from './registry/client.js'
import type { Schema, SchemaLanguage } from './schema.js'

const ALL = [json, avro, csv, tsv, text, bytes] as const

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

export const loadSchema = async (text: string | undefined, format?: string): Promise<Schema | undefined> =>
  text === undefined ? undefined : languageOf(format).load(text)

export const usesRegistry = (settings: Pick<CommonReading, 'format'>): boolean =>
  formatNamed(settings.format).usesRegistry?.(settings) ?? false

export async function openRegistry(settings: RegistrySettings | undefined): Promise<Registry | undefined> {
  return settings && new (await import('./registry/client.js')).Registry(settings)
}

export const createDecoder = async (reading: Reading, registry: Registry | undefined): Promise<Decoder> =>
  formatNamed(reading.format).decoder(reading, await loadSchema(reading.schema, reading.format), registry)

export const createEncoder = (writing: Writing, subject: string, registry: Registry | undefined): Promise<Encoder> =>
  formatNamed(writing.format).encoder(writing, subject, registry)
