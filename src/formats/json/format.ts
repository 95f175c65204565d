import { z } from 'zod'
import { defineFormat } from '../kind.js'
import { LineSplitter } from '../reading/lines.js'
import { sampleOf } from '../reading/sample.js'
import { detectJsonLayout, JsonValueSplitter } from './documents.js'
import { decodeJson } from './parse.js'
import { stringifyJson } from './stringify.js'

export const json = defineFormat({
  name: 'json',
  extensions: ['jsonl', 'json', 'ndjson'],
  readingKeys: {
    jsonLayout: z
      .enum(['lines', 'array', 'documents'])
      .optional()
      .describe('How JSON files hold records. Default: detected.'),
  },
  writingKeys: {},
  isText: true,
  suitsKeys: true,
  decoder: async (_reading, schema) => ({ decode: decodeJson, schema }),
  encoder: async ({ directory }) => ({
    encode(value, _schema, out) {
      out.text(stringifyJson(value))
      if (directory) out.byte(0x0a)
      return undefined
    },
  }),
  async splitter(bytes, final, { jsonLayout }, file) {
    if (jsonLayout === 'lines') return new LineSplitter()
    const { sample, lines, enough } = sampleOf(bytes, final)
    const layout = enough || lines > 0 ? (jsonLayout ?? detectJsonLayout(sample, file, enough)) : undefined
    return layout && (layout === 'lines' ? new LineSplitter() : new JsonValueSplitter(layout === 'array'))
  },
})
