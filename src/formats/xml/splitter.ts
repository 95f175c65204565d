import { MAX_DEPTH, MAX_RECORD_BYTES, MIB, RECORD_TOO_LARGE, TOO_DEEP } from '../../common/limits.js'
import type { FileLayout } from '../../model/origin.js'
import { countLines } from '../reading/lines.js'
import type { Splitter } from '../reading/splitter.js'
import { type Rows, UnreadableFile } from '../reading/splitter.js'
import { isNamed } from './names.js'
import { namespacesWithin } from './namespaces.js'
import { RecordEnds } from './record-ends.js'
import { type Section, Tags } from './tags.js'

/** Cuts an XML file into records, each of which a worker parses alone. After a broken record, it finds the start of the next. */

/** What lies between records is held up to this size, in case it turns out to be a record that has lost its first tag. */
const MAX_GAP_BYTES = MIB
/** While a record is discarded, a longer tag is not waited for. */
const MAX_AWAITED_TAG_BYTES = 1024

interface Ancestor {
  name: string
  /** The namespaces in force within the element, as JSON. */
  namespaces: string | undefined
}

/** Something too large to keep, which is skipped as it goes by: a record, a section, or a section in a record. */
interface Discarding {
  record?: string
  section?: Section
}

interface Step {
  ancestors: Ancestor[]
  /** Set if there is a row. */
  start?: number
  end: number
  fault?: string
  discarding?: Discarding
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
  private discarding: Discarding | undefined
  private readonly tags = new Tags()
  private readonly recordEnds = new RecordEnds(this.tags)

  constructor(private readonly record: string | undefined) {}

  split(bytes: Buffer, final: boolean, rows: Rows): number {
    this.tags.bytes = bytes
    let done = 0
    const advance = (to: number): void => {
      this.line += countLines(bytes, done, to)
      done = to
    }
    for (;;) {
      const next = this.discarding ? this.discard(this.discarding, done, final) : this.scan(done, final)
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
      if (end - start > MAX_RECORD_BYTES || fault === RECORD_TOO_LARGE) rows.add(-1, -1, this.line, RECORD_TOO_LARGE)
      else if (start < end) rows.add(start, end, this.line, fault)
      advance(end)
    }
    if (final && bytes.length === 0) this.checkEnd()
    this.tags.offset += done
    return done
  }

  /** Goes up to the end of the next record, or of what stands in its place. Undefined asks for more bytes. */
  private scan(from: number, final: boolean): Step | undefined {
    const { tags } = this
    const { bytes } = tags
    const ancestors = [...this.ancestors]
    const stray = (start: number, end: number, what: string): Step => ({
      ancestors,
      start: firstNonBlank(bytes, start, end),
      end,
      fault: `not XML: ${what}`,
    })
    for (let at = from; ; ) {
      const tag = tags.nextOutside(at)
      const isLong = bytes.length - at > MAX_RECORD_BYTES
      const opening = !tag && isLong ? bytes.indexOf('<', at) : -1
      const section = opening < 0 ? undefined : tags.sectionAt(opening)
      const textEnd = tag?.start ?? (section ? opening : bytes.length)
      const isAmongRecords = this.record === undefined ? ancestors.length <= 1 : ancestors.length === 0
      const hasText = firstNonBlank(bytes, at, textEnd) < textEnd
      if (!tag && !final && !isLong)
        // At the end of the root there is nothing to wait for.
        return at > from && (ancestors.length === 0 || at - from > MAX_GAP_BYTES) ? { ancestors, end: at } : undefined
      if (hasText && !this.seen.root)
        throw new UnreadableFile(
          bytes.indexOf('<', at) === firstNonBlank(bytes, at, textEnd)
            ? 'a tag, comment or DOCTYPE at its start is never closed, so it may have been cut off'
            : 'it does not start as XML does. Check source.format.',
        )
      if (hasText && !tag && !section) return stray(at, textEnd, 'the file ends in the middle of a tag or of text')
      if (hasText && isAmongRecords) return stray(at, textEnd, 'there is text between the records')
      if (section) return { ancestors, end: opening + section.opening.length, discarding: { section } }
      if (!tag) return bytes.length > from ? { ancestors, end: bytes.length } : undefined
      const { kind, name, start, end } = tag
      if (kind !== 'other' && kind !== 'close' && name !== '' && this.isRecord(name, ancestors)) {
        this.seen.root = this.seen.record = true
        if (kind === 'empty') return { ancestors, start, end }
        const stop = this.recordEnds.find(tag, ancestors.at(-1)?.name, final)
        if (stop.isEnd) return { ancestors, start, end: stop.at }
        if (bytes.length - start <= MAX_RECORD_BYTES) return undefined
        return { ancestors, start, end: stop.at, fault: RECORD_TOO_LARGE, discarding: { record: name } }
      }
      if (kind === 'broken') return stray(start, end, 'a tag is broken')
      if (kind === 'open' || kind === 'empty') {
        this.seen.children ||= ancestors.length > 0
        this.seen.root = true
      }
      if (kind === 'open' && ancestors.length >= MAX_DEPTH)
        throw new UnreadableFile(`${TOO_DEEP}, at line ${this.line}`)
      if (kind === 'open') {
        const namespaces = namespacesWithin(ancestors.at(-1)?.namespaces, bytes.toString('utf8', start, end))
        ancestors.push({ name, namespaces })
      }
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

  private discard({ record, section }: Discarding, from: number, final: boolean): Step | undefined {
    const { ancestors, tags, discarding } = this
    const { bytes } = tags
    const passTo = (end: number): Step | undefined => (end > from ? { ancestors, end, discarding } : undefined)
    if (section) {
      const at = bytes.indexOf(section.ending, from, 'latin1')
      if (at < 0) return passTo(bytes.length - (final ? 0 : section.ending.length))
      return { ancestors, end: at + section.ending.length, discarding: record === undefined ? undefined : { record } }
    }
    const { at, isEnd } = this.recordEnds.resume(from, record as string, ancestors.at(-1)?.name)
    if (isEnd) return { ancestors, end: at }
    const opened = tags.sectionAt(at)
    if (opened) return { ancestors, end: at + opened.opening.length, discarding: { record, section: opened } }
    return passTo(final || bytes.length - at > MAX_AWAITED_TAG_BYTES ? bytes.length : at)
  }

  private checkEnd(): void {
    const { record, seen, ancestors, discarding } = this
    if (discarding?.section)
      throw new UnreadableFile(
        `a ${discarding.section.name} is never closed, so its last ${MAX_RECORD_BYTES / MIB} MiB or more were not read`,
      )
    if (record !== undefined && seen.children && !seen.record)
      this.remarks.push(`it has no "${record}" element. Check source.xml.record.`)
    if (ancestors.length > 0)
      throw new UnreadableFile(
        `its "${ancestors[0].name}" element is never closed, so it may have been cut off after line ${this.line}`,
      )
  }
}
