import { avroSchemas } from '../avro/format.js'
import type { AvroSchema } from '../avro/schema.js'
import { defineFormat } from '../kind.js'
import { folderColumnsOf } from './folder-columns.js'
import { readInProcess } from './reader-process.js'

/** Parquet's records have no names. as-avro.ts gives them these, which match a declared record of any name. */
const PLACEHOLDER_NAMES = /^Row\d*$/

/** Rows are read as Avro, with a schema made from the file's. So they look the same, and go anywhere that Avro's can. */
export const parquet = defineFormat({
  name: 'parquet',
  extensions: ['parquet'],
  readingKeys: {},
  writingKeys: {},
  needsFiles: true,
  takesAnySchema: true,
  givesSchemas: avroSchemas,
  fileCodecs: ['gzip', 'snappy', 'lz4', 'zstd'],
  decoder: async (_reading, reader) =>
    (await import('../avro/container.js')).containerDecoder(reader as AvroSchema | undefined, PLACEHOLDER_NAMES),
  encoder: async () => (await import('./write.js')).parquetEncoder(),
  async *readFile({ path, name }, { schema, memoryMb = Number.POSITIVE_INFINITY }, remarks) {
    const columns = await folderColumnsOf(path, name, schema === undefined ? undefined : await avroSchemas.load(schema))
    yield* readInProcess(path, columns, memoryMb, remarks)
  },
  finishFile: async (from, to, finishing) => (await import('./write.js')).finishParquet(from, to, finishing),
})
