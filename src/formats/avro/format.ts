import { parseJson } from '../json/parse.js'
import { defineFormat } from '../kind.js'
import { topicDecoder } from '../registry/decoder.js'
import { topicEncoder } from '../registry/encoder.js'
import { framedFormat } from '../registry/framing.js'
import type { SchemaLanguage } from '../schema.js'
import type { AvroSchema } from './schema.js'

export const avroSchemas: SchemaLanguage<AvroSchema> = {
  name: 'Avro',
  registryType: 'AVRO',
  compile: async written => written,
  definitionIn: parseJson,
  load: async (text, origin) => new (await import('./schema.js')).AvroSchema(text, origin),
  fromRegistry: async (registration, referenced) =>
    (await import('./schema.js')).AvroSchema.fromRegistry(registration, [...referenced.values()]),
}

export const avro = defineFormat({
  ...framedFormat(avroSchemas),
  name: 'avro',
  extensions: ['avro'],
  fileCodecs: ['gzip', 'snappy', 'zstd'],
  decoder: async (reading, reader, registry) =>
    reading.onTopic
      ? topicDecoder(avroSchemas, reading, reader, registry)
      : (await import('./container.js')).containerDecoder(reader as AvroSchema | undefined),
  encoder: async (writing, registry) =>
    writing.directory
      ? (await import('./container.js')).containerEncoder(writing.compression)
      : topicEncoder(avroSchemas, writing, registry),
  splitter: async () => new (await import('./blocks.js')).AvroSplitter(),
})
