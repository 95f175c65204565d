/** Turns a format's name and settings into its decoder or encoder. Avro's libraries are loaded only if it is used. */

import type { Format } from '../api/types.js'
import type { RegistrySettings } from '../config/connections.js'
import type { ReadingSettings, SinkSettings } from '../config/schema.js'
import type { ByteWriter } from '../model/byte-writer.js'
import { BadData, Invalid } from '../model/errors.js'
import { loadModule, type Module } from '../model/module.js'
import type { Registry } from './avro/registry.js'
import type { AvroSchema } from './avro/schema.js'
import type { Decoder, Encoder } from './codec.js'
import { csvDecoder, csvEncoder } from './csv/codec.js'
import { decodeJson } from './json/parse.js'
import { stringifyJson } from './json/stringify.js'
import { readUtf8 } from './utf8.js'

export const FORMAT_NAMES = ['json', 'avro', 'csv', 'tsv', 'text', 'bytes']

/** Settings as the compiler leaves them: a schema is JSON text, and a format of the user's own is a module. */
export type Reading = Omit<ReadingSettings, 'schema'> & { schema?: string; module?: Module; onTopic: boolean }
export type Writing = Omit<SinkSettings, 'schema' | 'keySchema'> & {
  name: string
  format: string
  keyFormat: string
  schema?: string
  keySchema?: string
  module?: Module
}

export async function loadSchema(text: string | undefined): Promise<AvroSchema | undefined> {
  return text === undefined ? undefined : new (await import('./avro/schema.js')).AvroSchema(text)
}

export async function openRegistry(settings: RegistrySettings | undefined): Promise<Registry | undefined> {
  return settings && new (await import('./avro/registry.js')).Registry(settings)
}

export const extensionOf = ({ format }: Writing): string =>
  format === 'json' ? 'jsonl' : ['avro', 'csv', 'tsv'].includes(format) ? format : 'txt'

async function loadFormat(module: Module, method: keyof Format): Promise<Required<Format>> {
  const format = (await loadModule(module)) as Required<Format> | undefined
  if (typeof format?.[method] === 'function') return format
  throw new Invalid([{ where: module.where, message: `the module’s default export has no ${method} function` }])
}

export async function createDecoder(reading: Reading, registry: Registry | undefined): Promise<Decoder> {
  if (reading.module) {
    const format = await loadFormat(reading.module, 'decode')
    return {
      decode(bytes, start, end) {
        const value = format.decode(Buffer.from(bytes.subarray(start, end)))
        if (value === undefined || value instanceof Promise)
          throw new BadData('the format’s decode must return a value, at once')
        return value
      },
    }
  }
  const schema = await loadSchema(reading.schema)
  switch (reading.format) {
    case 'avro':
      if (reading.onTopic) return (await import('./avro/framed.js')).framedDecoder(registry, schema)
      return (await import('./avro/container.js')).containerDecoder(schema)
    case 'csv':
    case 'tsv':
      return csvDecoder(reading, schema)
    case 'text':
      return { decode: readUtf8 }
    case 'bytes':
      return { decode: (bytes, start, end) => Buffer.from(bytes.subarray(start, end)) }
    default:
      return { decode: decodeJson, schemaOf: schema && (() => schema) }
  }
}

function writeRaw(value: unknown, out: ByteWriter): void {
  if (typeof value === 'string') out.text(value)
  else if (value instanceof Uint8Array) out.copy(value)
  else
    throw new BadData(
      `this format takes a string or bytes, but the value is of type ${value === null ? 'null' : typeof value}`,
    )
}

/** `subject` is for Avro on a topic. */
export async function createEncoder(
  writing: Writing,
  subject: string,
  registry: Registry | undefined,
): Promise<Encoder> {
  const { format, module, directory } = writing
  if (format === 'csv' || format === 'tsv') return csvEncoder(format, writing)
  if (format === 'avro') {
    if (directory) return (await import('./avro/container.js')).containerEncoder(writing.compression)
    return (await import('./avro/framed.js')).framedEncoder(registry, subject, writing.register)
  }
  const own = module && (await loadFormat(module, 'encode'))
  return {
    encode(value, _schema, out) {
      const start = out.at
      if (format === 'json') out.text(stringifyJson(value))
      else writeRaw(own ? own.encode(value) : value, out)
      if (!directory) return undefined
      if (format !== 'json' && out.view(start).some(byte => byte === 0x0a || byte === 0x0d)) {
        throw new BadData('the value has a line break, and a file holds one value a line')
      }
      out.byte(0x0a)
      return undefined
    },
  }
}
