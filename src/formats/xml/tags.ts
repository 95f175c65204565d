/** Finds the tags in XML's bytes. It checks almost nothing, so that it can go on after a broken record. */

export interface Tag {
  /** `other` is a section or a declaration. A `broken` tag ends before the next `<`. */
  kind: 'open' | 'close' | 'empty' | 'other' | 'broken'
  name: string
  start: number
  end: number
}

/** A stretch in which nothing is a tag. */
export interface Section {
  name: string
  opening: string
  ending: string
}

const SECTIONS: Section[] = [
  { name: 'comment', opening: '<!--', ending: '-->' },
  { name: 'CDATA section', opening: '<![CDATA[', ending: ']]>' },
  { name: 'processing instruction', opening: '<?', ending: '?>' },
]
const DOCTYPE = '<!DOCTYPE'
const [LESS, GREATER, SLASH, QUOTE, APOSTROPHE, BANG, QUESTION, OPEN_SUBSET, CLOSE_SUBSET] = Buffer.from('<>/"\'!?[]')

/** Finds the tags of one file, whose bytes arrive a stretch at a time. */
export class Tags {
  bytes: Buffer = Buffer.alloc(0)
  /** The place of `bytes` in the file. */
  offset = 0
  /** A stretch of the file in which a section's ending is known not to start, so that many openings cost only one search. */
  private readonly unended = new Map<Section, { from: number; to: number }>()

  /** The next tag from here. Undefined if there is none, or it is not whole yet. */
  next(from: number): Tag | undefined {
    const { bytes } = this
    const start = bytes.indexOf(LESS, from)
    if (start < 0) return undefined
    if (bytes[start + 1] === BANG || bytes[start + 1] === QUESTION) return other(start, this.otherEnd(start))
    const closes = bytes[start + 1] === SLASH
    const nameStart = start + (closes ? 2 : 1)
    let at = nameStart
    while (bytes[at] > 0x20 && bytes[at] !== GREATER && bytes[at] !== SLASH && bytes[at] !== LESS) at++
    const name = bytes.toString('utf8', nameStart, at)
    for (let quote = 0; at < bytes.length; at++) {
      const byte = bytes[at]
      if (byte === LESS) return { kind: 'broken', name: closes ? '' : name, start, end: at }
      if (quote === 0 && (byte === QUOTE || byte === APOSTROPHE)) quote = byte
      else if (byte === quote) quote = 0
      else if (byte === GREATER && quote === 0)
        return { kind: kindOfTag(name, closes, bytes[at - 1] === SLASH), name, start, end: at + 1 }
    }
    return undefined
  }

  /** As `next`, for a place outside any record, where a DOCTYPE is one tag with all that it declares. */
  nextOutside(from: number): Tag | undefined {
    const tag = this.next(from)
    if (tag?.kind !== 'other' || !DOCTYPE.startsWith(this.headAt(tag.start).toUpperCase())) return tag
    return other(tag.start, this.doctypeEnd(tag.start))
  }

  sectionAt(start: number): Section | undefined {
    const head = this.headAt(start)
    return SECTIONS.find(({ opening }) => head.startsWith(opening))
  }

  private headAt(start: number): string {
    return this.bytes.toString('latin1', start, start + DOCTYPE.length)
  }

  private otherEnd(start: number): number | undefined {
    const section = this.sectionAt(start)
    if (section) return this.sectionEnd(section, start + section.opening.length)
    const head = this.headAt(start)
    return SECTIONS.some(({ opening }) => opening.startsWith(head)) ? undefined : start + 2
  }

  private sectionEnd(section: Section, from: number): number | undefined {
    const { bytes, offset } = this
    const { ending } = section
    const known = this.unended.get(section)
    const place = offset + from
    const lacking = known && known.from <= place && place <= known.to ? known : { from: place, to: place }
    const at = bytes.indexOf(ending, lacking.to - offset, 'latin1')
    if (at >= 0) return at + ending.length
    this.unended.set(section, { from: lacking.from, to: Math.max(place, offset + bytes.length - ending.length) })
    return undefined
  }

  /** `<!DOCTYPE name "address" [ declarations and sections ]>` */
  private doctypeEnd(start: number): number | undefined {
    const { bytes } = this
    let isInSubset = false
    for (let at: number | undefined = start + DOCTYPE.length; at && at < bytes.length; ) {
      const byte: number = bytes[at]
      if (byte === GREATER && !isInSubset) return at + 1
      if (byte === OPEN_SUBSET || byte === CLOSE_SUBSET) isInSubset = byte === OPEN_SUBSET
      if (byte === QUOTE || byte === APOSTROPHE) at = bytes.indexOf(byte, at + 1) + 1
      else at = byte === LESS && this.sectionAt(at) ? this.otherEnd(at) : at + 1
    }
    return undefined
  }
}

const other = (start: number, end: number | undefined): Tag | undefined =>
  end === undefined ? undefined : { kind: 'other', name: '', start, end }

function kindOfTag(name: string, startsWithSlash: boolean, endsWithSlash: boolean): Tag['kind'] {
  if (name === '') return 'broken'
  if (startsWithSlash) return 'close'
  return endsWithSlash ? 'empty' : 'open'
}
