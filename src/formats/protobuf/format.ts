import { defineFormat } from '../kind.js'
import { topicDecoder } from '../registry/decoder.js'
import { topicEncoder } from '../registry/encoder.js'
import { framedFormat } from '../registry/framing.js'
import type { SchemaLanguage } from '../schema.js'
import { PROTOBUF_MARK } from '../schema.js'
import type { ProtobufSchema } from './schema.js'

const loaded = (): Promise<typeof import('./schema.js')> => import('./schema.js')

export const protobufSchemas: SchemaLanguage<ProtobufSchema> = {
  name: 'Protobuf',
  registryType: 'PROTOBUF',
  mark: PROTOBUF_MARK,
  compile: async (written, path, typeName) =>
    (await loaded()).ProtobufSchema.of(
      (await import('./files.js')).withLocalImports(written, path),
      'declared',
      typeName,
    ).text,
  definitionIn: text => JSON.parse(text.slice(PROTOBUF_MARK.length)).main,
  async load(text, origin = 'declared') {
    const { message, ...files } = JSON.parse(text.slice(PROTOBUF_MARK.length))
    return (await loaded()).ProtobufSchema.of(files, origin, message)
  },
  fromRegistry: async (registration, referenced) =>
    (await loaded()).ProtobufSchema.fromRegistry(registration, referenced),
}

export const protobuf = defineFormat({
  ...framedFormat(protobufSchemas),
  name: 'protobuf',
  decoder: async (reading, reader, registry) => topicDecoder(protobufSchemas, reading, reader, registry),
  encoder: async (writing, registry) => topicEncoder(protobufSchemas, writing, registry),
})
