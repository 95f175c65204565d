import iconv from 'iconv-lite'
import { SaxesParser } from 'saxes'
import type { Fields } from '../../api/fields.js'
import { formatPath, hasFields, parsePath, setOwn } from '../../api/fields.js'
import { BadData } from '../../common/errors.js'
import { MAX_CONTAINERS, MAX_DEPTH, TOO_DEEP, TOO_MANY_CONTAINERS } from '../../common/limits.js'
import { detectEncoding } from '../../common/text/encoding.js'
import type { Decoder } from '../codec.js'
import { readUtf8 } from '../utf8.js'
import type { Element } from './names.js'
import { declaredEncoding, ELEMENT, isNamed } from './names.js'

interface Settings {
  record?: string
  arrays: string[]
}

/** The paths that are always lists, as a tree. */
interface Lists {
  isList: boolean
  below: Map<string, Lists>
}

interface Open {
  name: string
  fields: Fields | undefined
  text: string
  hasChildren: boolean
  lists: Lists | undefined
}

function listsOf(paths: string[]): Lists {
  const top: Lists = { isList: false, below: new Map() }
  for (const path of paths) {
    const last = parsePath(path).reduce((node, name) => {
      if (!node.below.has(name)) node.below.set(name, { isList: false, below: new Map() })
      return node.below.get(name) as Lists
    }, top)
    last.isList = true
  }
  return top
}

function valueOfElement({ fields, text, hasChildren, lists }: Open): unknown {
  const missing = [...(lists?.below ?? [])].filter(
    ([name, each]) => each.isList && !(fields && Object.hasOwn(fields, name)),
  )
  if (!fields && missing.length === 0) return text
  const value = fields ?? {}
  if (hasChildren || missing.length > 0 ? /[^ \t\r\n]/.test(text) : text !== '') value['#text'] = text
  for (const [name] of missing) setOwn(value, name, [])
  return value
}

function addChild(parent: Open, child: Open): void {
  const fields = (parent.fields ??= {})
  const value = valueOfElement(child)
  const earlier = Object.hasOwn(fields, child.name) ? fields[child.name] : undefined
  if (Array.isArray(earlier)) earlier.push(value)
  else setOwn(fields, child.name, earlier !== undefined ? [earlier, value] : child.lists?.isList ? [value] : value)
}

const namespacesIn = (attributes: Record<string, string>): Record<string, string> =>
  Object.fromEntries(Object.entries(attributes).filter(([name]) => /^xmlns(:|$)/.test(name)))

/** The parser expands no entity but XML's own five, and so never reads a file or a URL. */
function parse(text: string, record: string | undefined, lists: Lists, inherited: Element['namespaces']): unknown {
  const parser = new SaxesParser()
  const open: Open[] = []
  const around: Element['namespaces'][] = [inherited]
  const found: unknown[] = []
  let elements = 0
  parser.on('opentag', ({ name, attributes }) => {
    if (open.length + around.length > MAX_DEPTH / 2) throw new BadData(TOO_DEEP, TOO_DEEP)
    if (++elements > MAX_CONTAINERS) throw new BadData(TOO_MANY_CONTAINERS, TOO_MANY_CONTAINERS)
    const parent = open.at(-1)
    if (!parent && record !== undefined && !isNamed(name, record))
      return void around.push({ ...around.at(-1), ...namespacesIn(attributes) })
    let fields: Fields | undefined
    for (const attribute in attributes) (fields ??= {})[`@${attribute}`] = attributes[attribute]
    if (parent) parent.hasChildren = true
    open.push({ name, fields, text: '', hasChildren: false, lists: parent ? parent.lists?.below.get(name) : lists })
  })
  for (const event of ['text', 'cdata'] as const)
    parser.on(event, text => {
      if (open.length > 0) open[open.length - 1].text += text
    })
  parser.on('closetag', () => {
    const element = open.pop()
    if (!element) around.pop()
    else if (open.length > 0) addChild(open[open.length - 1], element)
    else {
      const value = valueOfElement(element)
      found.push(
        hasFields(value)
          ? Object.assign(value, { [ELEMENT]: { name: element.name, namespaces: around.at(-1) } })
          : value,
      )
    }
  })
  parser.on('error', ({ message }) => {
    const [, line, column, fault] = /^(\d+):(\d+): (.*?)\.?$/s.exec(message) ?? []
    const path = formatPath(open.slice(1).map(each => each.name))
    throw new BadData(
      `not XML: ${fault}${path && `, in ${path}`}, at line ${line} of the record, column ${column}`,
      'some records are not XML. If this affects every record, check source.format.',
    )
  })
  parser.write(text).close()
  if (found.length !== 1) throw new BadData(`the message has ${found.length} "${record}" elements, and must have one`)
  return found[0]
}

/** A file has been turned into UTF-8 already, but a message says for itself what it is in. */
function textOfMessage(bytes: Buffer): string {
  const { encoding = declaredEncoding(bytes) ?? 'utf-8', markBytes = 0 } = detectEncoding(bytes) ?? {}
  if (encoding === 'utf-8') return readUtf8(bytes, markBytes, bytes.length)
  if (!iconv.encodingExists(encoding)) throw new BadData(`it declares the encoding ${encoding}, which is not known`)
  const text = iconv.decode(bytes.subarray(markBytes), encoding)
  if (text.includes('\ufffd') && !encoding.startsWith('utf')) throw new BadData(`it is not valid ${encoding}`)
  return text
}

export function xmlDecoder({ record, arrays }: Settings, onTopic: boolean): Decoder {
  const lists = listsOf(arrays)
  return {
    decode: (bytes, start, end, layout) =>
      onTopic
        ? parse(textOfMessage(bytes.subarray(start, end)).trimStart(), record, lists, undefined)
        : parse(
            readUtf8(bytes, start, end),
            undefined,
            lists,
            layout?.namespaces ? JSON.parse(layout.namespaces) : undefined,
          ),
  }
}
