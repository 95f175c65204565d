import type { FileLayout } from '../../common/chunk.js'
import { MAX_DEPTH, MAX_RECORD_BYTES, MIB, RECORD_TOO_LARGE, TOO_DEEP } from '../../common/limits.js'
import { countLines } from '../reading/lines.js'
import type { Splitter } from '../reading/splitter.js'
import { type Rows, UnreadableFile } from '../reading/splitter.js'
import { isNamed } from './names.js'
import type { Tag } from './tags.js'
import { nextTag } from './tags.js'

/** Cuts an XML file into records, each of which a worker parses alone. After a broken one, it finds the start of the next. */

const NAMESPACE = /\s(xmlns(?::[^\s=]+)?)\s*=\s*(?:"([^"]*)"|'([^']*)')/g
/** What lies between records is held up to this size, in case it turns out to be a record that has lost its first tag. */
const MAX_GAP_BYTES = MIB

interface Ancestor {
  name: string
  /** The namespaces in force within it, as JSON. */
  namespaces: string | undefined
}

function namespacesWithin(parent: Ancestor | undefined, tag: string): string | undefined {
  const own = [...tag.matchAll(NAMESPACE)].map(([, name, double, single]) => [
    name,
    (double ?? single).replaceAll('&amp;', '&'),
  ])
  return own.length > 0
    ? JSON.stringify({ ...JSON.parse(parent?.namespaces ?? '{}'), ...Object.fromEntries(own) })
    : parent?.namespaces
}

function firstNonBlank(bytes: Buffer, from: number, to: number): number {
  let at = from
  while (at < to && bytes[at] <= 0x20) at++
  return at
}

export class XmlSplitter implements Splitter {
  layout: FileLayout = {}
  readonly remarks: string[] = []
  private ancestors: Ancestor[] = []
  private line = 1
  private seen = { root: false, children: false, record: false }
  /** The name of a record that is too large to keep, while the rest of it goes by. */
  private discarding: string | undefined
  private lastName: string | undefined

  constructor(private readonly record: string | undefined) {}

  split(bytes: Buffer, final: boolean, rows: Rows): number {
    let done = 0
    const advance = (to: number): void => {
      this.line += countLines(bytes, done, to)
      done = to
    }
    for (;;) {
      const next = this.discarding === undefined ? this.scan(bytes, done, final) : this.discard(bytes, done, final)
      if (!next) break
      const { ancestors, start = next.end, end, fault } = next
      const namespaces = ancestors.at(-1)?.namespaces
      if (start < end && namespaces !== this.layout.namespaces) {
        if (rows.count > 0) break
        this.layout = { namespaces }
      }
      this.ancestors = ancestors
      this.discarding = next.discarding
      advance(start)
      if (end - start > MAX_RECORD_BYTES) rows.add(-1, -1, this.line, RECORD_TOO_LARGE)
      else if (start < end) rows.add(start, end, this.line, fault)
      advance(end)
    }
    if (final && bytes.length === 0) this.checkEnd()
    return done
  }

  /** Goes up to the end of the next record, or of what stands in its place. Undefined asks for more bytes. */
  private scan(bytes: Buffer, from: number, final: boolean): Step | undefined {
    const ancestors = [...this.ancestors]
    const stray = (start: number, end: number, what: string): Step => ({
      ancestors,
      start: firstNonBlank(bytes, start, end),
      end,
      fault: `not XML: ${what}`,
    })
    for (let at = from; ; ) {
      const tag = nextTag(bytes, at)
      const textEnd = tag?.start ?? bytes.length
      const isAmongRecords = this.record === undefined ? ancestors.length <= 1 : ancestors.length === 0
      const hasText = firstNonBlank(bytes, at, textEnd) < textEnd
      if (!tag && !final && bytes.length - at <= MAX_RECORD_BYTES)
        // At the end of the root there is nothing to wait for.
        return at > from && (ancestors.length === 0 || at - from > MAX_GAP_BYTES) ? { ancestors, end: at } : undefined
      if (hasText && !this.seen.root) throw new UnreadableFile('it does not start as XML does. Check source.format.')
      if (hasText && !tag) return stray(at, textEnd, 'the file ends in the middle of a tag or of text')
      if (hasText && isAmongRecords) return stray(at, textEnd, 'there is text between the records')
      if (!tag) return bytes.length > from ? { ancestors, end: bytes.length } : undefined
      const { kind, name, start, end } = tag
      if (kind !== 'other' && kind !== 'close' && name !== '' && this.isRecord(name, ancestors)) {
        this.seen.root = this.seen.record = true
        const found = kind === 'empty' ? end : this.recordEnd(bytes, tag, ancestors, final)
        if (found === undefined && bytes.length - start <= MAX_RECORD_BYTES) return undefined
        return { ancestors, start, end: found ?? bytes.length, discarding: found === undefined ? name : undefined }
      }
      if (kind === 'broken') return stray(start, end, 'a tag is broken')
      if (kind === 'open' || kind === 'empty') {
        this.seen.children ||= ancestors.length > 0
        this.seen.root = true
      }
      if (kind === 'open' && ancestors.length >= MAX_DEPTH)
        throw new UnreadableFile(`${TOO_DEEP}, at line ${this.line}`)
      if (kind === 'open')
        ancestors.push({ name, namespaces: namespacesWithin(ancestors.at(-1), bytes.toString('utf8', start, end)) })
      if (kind === 'close') {
        const depth = ancestors.findLastIndex(each => each.name === name)
        const isPaired = depth >= 0 && depth === ancestors.length - 1
        ancestors.length = depth >= 0 ? depth : Math.min(ancestors.length, this.ancestors.length)
        if (!isPaired) return stray(from, end, 'a closing tag does not match the tag that is open')
      }
      at = end
      // What follows a root, or the start of one, is not part of any record.
      if (ancestors.length === 0 || (kind === 'open' && ancestors.length === 1) || at - from > MAX_GAP_BYTES)
        return { ancestors, end: at }
    }
  }

  private isRecord(name: string, ancestors: Ancestor[]): boolean {
    return this.record === undefined ? ancestors.length === 1 : isNamed(name, this.record)
  }

  /** A broken record ends at its own closing tag, or else where the next one starts or its parent ends. */
  private recordEnd(bytes: Buffer, first: Tag, ancestors: Ancestor[], final: boolean): number | undefined {
    const open = [first.name]
    const names = [first.name, this.lastName ?? first.name]
    let holdsRecord = false
    let tag: Tag | undefined = first
    while (tag && tag.kind !== 'broken' && tag.end - first.start <= MAX_RECORD_BYTES) {
      tag = nextTag(bytes, tag.end)
      holdsRecord ||= tag !== undefined && tag.kind !== 'close' && names.includes(tag.name)
      if (tag?.kind === 'open') open.push(tag.name)
      if (tag?.kind !== 'close') continue
      if (open.at(-1) !== tag.name) break
      open.pop()
      if (open.length > 0) continue
      this.lastName = first.name
      return tag.end
    }
    if (!tag && !final && bytes.length - first.start <= MAX_RECORD_BYTES) return undefined
    // If a record seems to be inside it, that is more likely the next one, and this one was never closed.
    const from = tag && tag !== first && !holdsRecord ? tag.start : first.start + 1
    return boundary(bytes, from, names, ancestors.at(-1)?.name) ?? (final ? bytes.length : undefined)
  }

  private discard(bytes: Buffer, from: number, final: boolean): Step | undefined {
    const { ancestors, discarding } = this
    const end = boundary(bytes, from, [discarding as string], ancestors.at(-1)?.name)
    if (end !== undefined) return { ancestors, end }
    const safe = final ? bytes.length : bytes.length - 1024
    return safe > from ? { ancestors, end: safe, discarding } : undefined
  }

  private checkEnd(): void {
    const { record, seen, ancestors } = this
    if (record !== undefined && seen.children && !seen.record)
      this.remarks.push(`it has no "${record}" element. Check source.xml.record.`)
    if (ancestors.length > 0)
      throw new UnreadableFile(
        `its "${ancestors[0].name}" element is never closed, so it may have been cut off after line ${this.line}`,
      )
  }
}

interface Step {
  ancestors: Ancestor[]
  /** Set if there is a row. */
  start?: number
  end: number
  fault?: string
  discarding?: string
}

/** Looks at tags alone, since a comment or a CDATA section here may be one that never ends. */
function boundary(bytes: Buffer, from: number, names: string[], parent: string | undefined): number | undefined {
  for (let at = bytes.indexOf('<', from); at >= 0; at = bytes.indexOf('<', at + 1)) {
    const tag = bytes[at + 1] === 0x21 || bytes[at + 1] === 0x3f ? undefined : nextTag(bytes, at)
    if (tag?.kind === 'close' && names.includes(tag.name)) return tag.end
    if (tag && (tag.kind === 'close' ? tag.name === parent : names.includes(tag.name))) return at
  }
  return undefined
}
