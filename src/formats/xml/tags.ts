/** Finds the tags in XML's bytes. It checks almost nothing, so that it can go on after a broken record. */

export interface Tag {
  /** `other` is a comment, a CDATA section or a declaration. A `broken` one ends before the next `<`. */
  kind: 'open' | 'close' | 'empty' | 'other' | 'broken'
  name: string
  start: number
  end: number
}

const [LESS, GREATER, SLASH, QUOTE, APOSTROPHE] = Buffer.from('<>/"\'')
const ENDINGS = [
  ['<!--', '-->'],
  ['<![CDATA[', ']]>'],
  ['<?', '?>'],
]
const DOCTYPE =
  /^<!(?:[^"'[>]|"[^"]*"|'[^']*')*(?:\[(?:<!--.*?-->|<\?.*?\?>|<(?!!--|\?)(?:[^"'>]|"[^"]*"|'[^']*')*>|[^<\]])*\]\s*)?>/s
const MAX_DOCTYPE_BYTES = 256 * 1024

function otherEnd(bytes: Buffer, start: number): number | undefined {
  const head = bytes.toString('latin1', start, start + 9)
  const [opening, ending] = ENDINGS.find(([each]) => head.startsWith(each) || each.startsWith(head)) ?? []
  if (opening) {
    const at = bytes.indexOf(ending, start + opening.length, 'latin1')
    return at < 0 ? undefined : at + ending.length
  }
  if (!'<!DOCTYPE'.startsWith(head.toUpperCase())) return start + 2
  const found = DOCTYPE.exec(bytes.toString('latin1', start, start + MAX_DOCTYPE_BYTES))
  return found ? start + found[0].length : undefined
}

/** The next tag from here. Undefined if there is none, or it is not whole yet. */
export function nextTag(bytes: Buffer, from: number): Tag | undefined {
  const start = bytes.indexOf(LESS, from)
  if (start < 0) return undefined
  if (bytes[start + 1] === 0x21 || bytes[start + 1] === 0x3f) {
    const end = otherEnd(bytes, start)
    return end === undefined ? undefined : { kind: 'other', name: '', start, end }
  }
  const closes = bytes[start + 1] === SLASH
  const nameStart = start + (closes ? 2 : 1)
  let at = nameStart
  while (bytes[at] > 0x20 && bytes[at] !== GREATER && bytes[at] !== SLASH && bytes[at] !== LESS) at++
  const name = bytes.toString('utf8', nameStart, at)
  for (let quote = 0; at < bytes.length; at++) {
    const byte = bytes[at]
    if (byte === LESS) return { kind: 'broken', name: closes ? '' : name, start, end: at }
    if (byte === QUOTE || byte === APOSTROPHE) quote = quote === 0 ? byte : quote === byte ? 0 : quote
    else if (byte === GREATER && quote === 0)
      return {
        kind: name === '' ? 'broken' : closes ? 'close' : bytes[at - 1] === SLASH ? 'empty' : 'open',
        name,
        start,
        end: at + 1,
      }
  }
  return undefined
}
