import { MAX_RECORD_BYTES } from '../../common/limits.js'
import type { Tag, Tags } from './tags.js'

/** Where a search for the end of a record has stopped: at that end, or where it would need more bytes to go on. */
export interface Stop {
  at: number
  isEnd: boolean
}

/** Finds where records end. A broken record ends at its own closing tag, or else where the next record starts or its parent ends. */
export class RecordEnds {
  private lastName: string | undefined
  /**
   * The places in the file, last first, of the elements that were still open where a record broke. Any of them that is
   * a record would break at the same place, so a run of records that are never closed is followed there only once.
   */
  private unclosed: number[] = []

  constructor(private readonly tags: Tags) {}

  find(first: Tag, parent: string | undefined, final: boolean): Stop {
    const { tags } = this
    const names = [first.name, this.lastName ?? first.name]
    const fits = tags.bytes.length - first.start <= MAX_RECORD_BYTES
    const recover = (from: number): Stop => this.boundary(from, names, parent, final && fits)
    if (first.kind === 'broken' || this.isUnclosed(first)) return recover(first.end)
    const open = [first]
    let holdsRecord = false
    let tag: Tag | undefined = first
    while (tag && tag.kind !== 'broken' && tag.end - first.start <= MAX_RECORD_BYTES) {
      tag = tags.next(tag.end)
      holdsRecord ||= tag !== undefined && tag.kind !== 'close' && names.includes(tag.name)
      if (tag?.kind === 'open') open.push(tag)
      if (tag?.kind !== 'close') continue
      if (open[open.length - 1].name !== tag.name) break
      open.pop()
      if (open.length > 0) continue
      this.lastName = first.name
      return { at: tag.end, isEnd: true }
    }
    if (!tag && !final && fits) return { at: first.end, isEnd: false }
    // Where it was only the size that stopped the search, an element that has just started may yet be closed.
    const doubtfulFrom = first.start + MAX_RECORD_BYTES / 2
    this.unclosed = open
      .filter(each => each !== first && each.start < doubtfulFrom)
      .map(each => tags.offset + each.start)
      .reverse()
    // If this record seems to hold another record, that is more likely the next record, and this record was never closed.
    return recover(tag && !holdsRecord ? tag.start : first.end)
  }

  /** Goes on through a record that is too large to keep. */
  resume(from: number, name: string, parent: string | undefined): Stop {
    return this.boundary(from, [name], parent, false)
  }

  private isUnclosed({ start }: Tag): boolean {
    const { unclosed } = this
    const place = this.tags.offset + start
    while (unclosed.length > 0 && unclosed[unclosed.length - 1] < place) unclosed.pop()
    return unclosed.at(-1) === place
  }

  /** If the bytes are `allThereIs`, a section with no ending is only a stray opening, and what follows it is read. */
  private boundary(from: number, names: string[], parent: string | undefined, allThereIs: boolean): Stop {
    const { tags } = this
    for (let at = tags.bytes.indexOf('<', from); at >= 0; ) {
      const tag = tags.next(at)
      if (!tag && !allThereIs) return { at, isEnd: false }
      if (tag?.kind === 'close' && names.includes(tag.name)) return { at: tag.end, isEnd: true }
      if (tag && (tag.kind === 'close' ? tag.name === parent : names.includes(tag.name))) return { at, isEnd: true }
      at = tags.bytes.indexOf('<', tag?.end ?? at + 1)
    }
    return { at: tags.bytes.length, isEnd: allThereIs }
  }
}
