/** The formats whose value is all of a record's bytes, or one line of a file. */

import type { Format } from '../../api/types.js'
import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import { BadData, Invalid } from '../../common/errors.js'
import { loadModule, type Module } from '../../common/host/module.js'
import type { Encoder } from '../codec.js'
import { defineFormat } from '../kind.js'
import { LineSplitter } from '../reading/lines.js'
import { encodable, readUtf8 } from '../reading/utf8.js'

function writeRaw(value: unknown, out: ByteWriter): void {
  if (typeof value === 'string') out.text(encodable(value))
  else if (value instanceof Uint8Array) out.copy(value)
  else
    throw new BadData(
      `this format takes a string or bytes, but the value is of type ${value === null ? 'null' : typeof value}`,
    )
}

const rawEncoder = (directory: string | undefined, convert = (value: unknown): unknown => value): Encoder => ({
  encode(value, _schema, out) {
    const start = out.at
    writeRaw(convert(value), out)
    if (!directory) return undefined
    if (out.view(start).some(byte => byte === 0x0a || byte === 0x0d))
      throw new BadData('the value has a line break, and a file holds one value a line')
    out.byte(0x0a)
    return undefined
  },
})

export const text = defineFormat({
  name: 'text',
  extensions: ['txt'],
  readingKeys: {},
  writingKeys: {},
  isText: true,
  suitsKeys: true,
  decoder: async () => ({ decode: readUtf8 }),
  encoder: async ({ directory }) => rawEncoder(directory),
  splitter: async () => new LineSplitter(true),
})

export const bytes = defineFormat({
  ...text,
  name: 'bytes',
  isText: false,
  decoder: async () => ({ decode: (all, start, end) => Buffer.from(all.subarray(start, end)) }),
})

async function loadFormat(module: Module, method: keyof Format): Promise<Required<Format>> {
  const format = (await loadModule(module)) as Required<Format> | undefined
  if (typeof format?.[method] === 'function') return format
  throw new Invalid([{ where: module.where, message: `the module’s default export has no ${method} function` }])
}

/** A module of the user's own. */
export const custom = defineFormat({
  name: 'module',
  extensions: ['txt'],
  readingKeys: {},
  writingKeys: {},
  async decoder({ module }) {
    const format = await loadFormat(module as Module, 'decode')
    return {
      decode(all, start, end) {
        const value = format.decode(Buffer.from(all.subarray(start, end)))
        if (value === undefined || value instanceof Promise)
          throw new BadData('the format’s decode must return a value synchronously (not undefined or a promise)')
        return value
      },
    }
  },
  async encoder({ module, directory }) {
    const format = await loadFormat(module as Module, 'encode')
    return rawEncoder(directory, value => format.encode(value))
  },
})
