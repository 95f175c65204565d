import { defineFormat } from '../kind.js'
import { framedDecoder, framedEncoder } from '../registry/framing.js'
import type { SchemaLanguage } from '../schema.js'
import type { AvroSchema } from './schema.js'

export const avroSchemas: SchemaLanguage<AvroSchema> = {
  name: 'Avro',
  registryType: 'AVRO',
  load: async (text, origin) => new (await import('./schema.js')).AvroSchema(text, origin),
  fromRegistry: async (registration, referenced) =>
    (await import('./schema.js')).AvroSchema.fromRegistry(registration, [...referenced.values()]),
}

export const avro = defineFormat({
  name: 'avro',
  extensions: ['avro'],
  readingKeys: {},
  writingKeys: {},
  suitsKeys: true,
  schemas: avroSchemas,
  fileCodecs: ['gzip', 'snappy', 'zstd'],
  usesRegistry: () => true,
  planWriting(_writing, { hasSchema, report }) {
    if (!hasSchema) report('Avro output needs a schema. Set "schema" here, or "outputSchema" on a step.')
  },
  async decoder({ onTopic }, given, registry) {
    const reader = given as AvroSchema | undefined
    return onTopic
      ? framedDecoder(avroSchemas, registry, reader)
      : (await import('./container.js')).containerDecoder(reader)
  },
  encoder: async ({ directory, compression, register }, subject, registry) =>
    directory
      ? (await import('./container.js')).containerEncoder(compression)
      : framedEncoder(avroSchemas, registry, subject, register),
  splitter: async () => new (await import('./blocks.js')).AvroSplitter(),
})
