import { constants } from 'node:fs'
import { appendFile, copyFile, open } from 'node:fs/promises'
import { hasFields } from '../../api/fields.js'
import { asBuffer } from '../../common/bytes/buffer-pool.js'
import { BadData } from '../../common/errors.js'
import type { Encoder } from '../codec.js'
import { isOpaque, Mismatch, refuse, within } from '../types/mismatch.js'
import type { Element } from './names.js'
import { ELEMENT, XML_NAME } from './names.js'
import { inOrder, orderOf } from './order.js'

const DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
const ESCAPES: Record<string, string> = {
  '&': '&amp;',
  '<': '&lt;',
  '>': '&gt;',
  '"': '&quot;',
  '\r': '&#13;',
  '\n': '&#10;',
  '\t': '&#9;',
}
const NOT_XML = /[^\t\n\r -\ud7ff\ue000-\ufffd\u{10000}-\u{10ffff}]/u

function textOf(value: unknown, escaped: RegExp): string {
  if (hasFields(value) || Array.isArray(value) || ['function', 'symbol'].includes(typeof value))
    return refuse('text, a number or a boolean', value)
  if (value instanceof Uint8Array) return asBuffer(value).toString('base64')
  if (value instanceof Date && Number.isNaN(value.getTime())) throw new Mismatch('is an invalid Date')
  const text = value instanceof Date ? value.toISOString() : String(value)
  if (NOT_XML.test(text)) throw new Mismatch('has a character that XML cannot hold')
  return text.replace(escaped, character => ESCAPES[character])
}

const asContent = (value: unknown): string => textOf(value, /[&<>\r]/g)
const asAttribute = (value: unknown): string => textOf(value, /[&<>"\r\n\t]/g)

function checkName(name: string, prefixes: string[]): void {
  const [prefix, local, more] = name.split(':')
  if (!XML_NAME.test(name) || more !== undefined || local === '') throw new Mismatch('cannot be a name in XML')
  if (local !== undefined && !prefixes.includes(prefix))
    throw new Mismatch(`has a prefix that no "@xmlns:${prefix}" field declares`)
}

function describeUnwritable(value: unknown): string | undefined {
  if (value === null || value === undefined) return 'null'
  if (Array.isArray(value)) return 'a list with no name of its own'
  return isOpaque(value) ? `a ${value.constructor.name}` : undefined
}

/** A field that is null is left out. */
function element(name: string, value: unknown, above: string[], depth: number): string {
  const unwritable = describeUnwritable(value)
  if (unwritable) throw new Mismatch(`is ${unwritable}, which XML cannot hold`)
  const fields = hasFields(value)
    ? Object.entries(value).filter(([, field]) => field !== null && field !== undefined)
    : []
  const declared = fields.filter(([key]) => key.startsWith('@xmlns:'))
  const prefixes = declared.length > 0 ? [...above, ...declared.map(([key]) => key.slice(7))] : above
  checkName(name, prefixes)
  let [attributes, content] = ['', hasFields(value) ? '' : asContent(value)]
  const order = hasFields(value) ? orderOf(value) : undefined
  const written = order && new Map<string, string[]>()
  for (const [key, field] of fields) {
    const child = (item: unknown, below: number): string => element(key, item, prefixes, below)
    const write = (_: unknown, below: number): void => {
      if (key[0] !== '@') {
        let items: string[]
        if (key === '#text') items = [asContent(field)]
        else if (Array.isArray(field)) items = Array.from(field, (item, at) => within(at, child, item, below) as string)
        else items = [child(field, below)]
        if (written) written.set(key, items)
        else for (const item of items) content += item
      } else {
        checkName(key.slice(1), prefixes)
        attributes += ` ${key.slice(1)}="${asAttribute(field)}"`
      }
    }
    within(key, write, field, depth)
  }
  if (order && written) content = inOrder(written, order, asContent)
  return content === '' ? `<${name}${attributes}/>` : `<${name}${attributes}>${content}</${name}>`
}

function withNamespaces(value: unknown, { namespaces = {} }: Partial<Element>): unknown {
  const declared = Object.entries(namespaces).map(([name, uri]) => [`@${name}`, uri])
  if (declared.length === 0) return value
  return { ...Object.fromEntries(declared), ...(hasFields(value) ? value : { '#text': value }) }
}

export function xmlEncoder({ record, root }: { record?: string; root?: string }, toFile: boolean): Encoder {
  const section = { header: Buffer.from(`${DECLARATION}<${root ?? 'records'}>\n`) }
  return {
    encode(value, _schema, out, ofText) {
      const isText = typeof value !== 'object'
      const was: Partial<Element> = (isText ? ofText : (value as { [ELEMENT]?: Element } | null)?.[ELEMENT]) ?? {}
      try {
        const text = element(record ?? was.name ?? 'record', withNamespaces(value, was), ['xml', 'xmlns'], 0)
        if (toFile) out.text(`${text}\n`)
        else out.text(root ? `<${root}>${text}</${root}>` : text)
      } catch (error) {
        throw error instanceof Mismatch ? new BadData(String(error)) : error
      }
      return toFile ? section : undefined
    },
  }
}

/** The root's name is taken from the file, since the settings may have changed since it was begun. */
export async function closeRoot(from: string, to: string): Promise<void> {
  const file = await open(from)
  const { buffer } = await file.read(Buffer.alloc(4096), 0, 4096, DECLARATION.length + 1).finally(() => file.close())
  await copyFile(from, to, constants.COPYFILE_FICLONE)
  await appendFile(to, `</${buffer.toString('utf8', 0, buffer.indexOf('>'))}>\n`)
}
