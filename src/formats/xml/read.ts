import iconv from 'iconv-lite'
import { SaxesParser } from 'saxes'
import type { Fields } from '../../api/fields.js'
import { formatPath, hasFields, parsePath, setOwn } from '../../api/fields.js'
import { BadData } from '../../common/errors.js'
import { MAX_CONTAINERS, MAX_DEPTH, TOO_MANY_CONTAINERS } from '../../common/limits.js'
import { detectEncoding } from '../../common/text/encoding.js'
import type { Decoder } from '../codec.js'
import { readUtf8 } from '../reading/utf8.js'
import type { Element } from './names.js'
import { declaredEncoding, ELEMENT, isNamed } from './names.js'
import { namespacesIn } from './namespaces.js'
import { type ContentOrder, ORDER } from './order.js'

/** An element that repeats is two levels of a value: a list, and an object in it. */
const MAX_LEVELS = MAX_DEPTH / 2
const TOO_DEEP = `its elements nest deeper than the limit of ${MAX_LEVELS} levels`
const ORDER_IS_HIDDEN =
  'some XML records mix text with elements, or repeat an element with others in between. Steps and other formats do not see that order. XML output keeps it only where no step has rebuilt or regrouped the record.'
const NOT_BLANK = /[^ \t\r\n]/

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
  /** Set once the element has a child. */
  content: ContentOrder | undefined
  lastChild: string
  /** What the element's value would lose: the order of its content, or only the spaces between its children. */
  hides: 'order' | 'spaces' | undefined
  /** Even line breaks between its children are content, and not indentation. */
  keepsSpace: boolean
  /** Where the element's descendants begin in the `indented` list. */
  firstIndented: number
  lists: Lists | undefined
}

interface Parsed {
  value: unknown
  element: Element
  hidesOrder: boolean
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

function valueOfElement({ fields, text, content, hides, lists }: Open): unknown {
  const missing = [...(lists?.below ?? [])].filter(
    ([name, each]) => each.isList && !(fields && Object.hasOwn(fields, name)),
  )
  if (!fields && missing.length === 0) return text
  const value = fields ?? {}
  if (content || missing.length > 0 ? NOT_BLANK.test(text) : text !== '') value['#text'] = text
  for (const [name] of missing) setOwn(value, name, [])
  return hides ? Object.assign(value, { [ORDER]: content }) : value
}

function addText(parent: Open, text: string): void {
  parent.text += text
  if (parent.content) addPiece(parent, parent.content, text)
}

function addPiece(parent: Open, content: ContentOrder, text: string): void {
  content.push(text)
  if (NOT_BLANK.test(text)) parent.hides = 'order'
  else if (parent.keepsSpace || !text.includes('\n')) parent.hides ??= 'spaces'
}

function openChild(parent: Open, name: string): void {
  if (!parent.content) {
    parent.content = []
    if (parent.text !== '') addPiece(parent, parent.content, parent.text)
  }
  if (parent.lastChild !== name && parent.fields && Object.hasOwn(parent.fields, name)) parent.hides = 'order'
  parent.lastChild = name
  parent.content.push({ name })
}

function addChild(parent: Open, child: Open): void {
  const fields = (parent.fields ??= {})
  const value = valueOfElement(child)
  const earlier = Object.hasOwn(fields, child.name) ? fields[child.name] : undefined
  if (Array.isArray(earlier)) earlier.push(value)
  else if (earlier !== undefined) setOwn(fields, child.name, [earlier, value])
  else setOwn(fields, child.name, child.lists?.isList ? [value] : value)
}

/** The parser expands no entity but XML's own five, and so never reads a file or a URL. */
function parse(text: string, record: string | undefined, lists: Lists, inherited: Element['namespaces']): Parsed {
  const parser = new SaxesParser()
  const open: Open[] = []
  /** The attributes of the elements around the record. */
  const around: Record<string, string>[] = []
  /** The elements that seem only to be indented. Their line breaks are content after all if an enclosing element holds text. */
  const indented: Open[] = []
  let found: Parsed | undefined
  let hidesOrder = false
  let records = 0
  let elements = 0
  parser.on('opentag', ({ name, attributes }) => {
    if (open.length >= MAX_LEVELS) throw new BadData(TOO_DEEP, TOO_DEEP)
    if (++elements > MAX_CONTAINERS) throw new BadData(TOO_MANY_CONTAINERS, TOO_MANY_CONTAINERS)
    const parent = open.at(-1)
    if (!parent && record !== undefined && !isNamed(name, record)) return void around.push(attributes)
    let fields: Fields | undefined
    for (const attribute in attributes) (fields ??= {})[`@${attribute}`] = attributes[attribute]
    if (parent) openChild(parent, name)
    const keepsSpace = fields?.['@xml:space'] === 'preserve' || Boolean(parent?.keepsSpace)
    const below = parent ? parent.lists?.below.get(name) : lists
    open.push({
      name,
      fields,
      text: '',
      content: undefined,
      lastChild: '',
      hides: undefined,
      keepsSpace,
      firstIndented: indented.length,
      lists: below,
    })
  })
  for (const event of ['text', 'cdata'] as const)
    parser.on(event, text => {
      if (open.length > 0) addText(open[open.length - 1], text)
    })
  parser.on('closetag', () => {
    const closed = open.pop()
    if (!closed) return void around.pop()
    hidesOrder ||= closed.hides === 'order'
    if (closed.hides === 'order')
      for (const { fields, content } of indented.splice(closed.firstIndented))
        Object.assign(fields as Fields, { [ORDER]: content })
    else if (!closed.hides && closed.content && closed.text !== '') indented.push(closed)
    if (open.length > 0) addChild(open[open.length - 1], closed)
    else if (records++ === 0) {
      const namespaces =
        around.length === 0 ? inherited : Object.fromEntries(around.flatMap(each => Object.entries(namespacesIn(each))))
      found = { value: valueOfElement(closed), element: { name: closed.name, namespaces }, hidesOrder }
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
  if (!found || records > 1) throw new BadData(`the message has ${records} "${record}" elements, and must have one`)
  return found
}

/** A file has already been turned into UTF-8, but a Kafka message declares its own encoding. */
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
  let inherited: { json?: string; namespaces?: Element['namespaces'] } = {}
  const namespacesOf = (json: string | undefined): Element['namespaces'] => {
    if (json !== inherited.json) inherited = { json, namespaces: json ? JSON.parse(json) : undefined }
    return inherited.namespaces
  }
  return {
    decode(bytes, start, end, layout) {
      const { value, element, hidesOrder } = onTopic
        ? parse(textOfMessage(bytes.subarray(start, end)).trimStart(), record, lists, undefined)
        : parse(readUtf8(bytes, start, end), undefined, lists, namespacesOf(layout?.namespaces))
      this.loss = hidesOrder ? ORDER_IS_HIDDEN : undefined
      this.element = hasFields(value) ? undefined : element
      return hasFields(value) ? Object.assign(value, { [ELEMENT]: element }) : value
    },
  }
}
