/** Where messages stand in a file's text. The library's parser keeps neither their places nor the hidden types of maps. */

const TOKEN = /\/\/.*|\/\*[\s\S]*?\*\/|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[\w.]+|\S/g

export interface MessageOutline {
  /** The message's full name. For the file itself, its package. */
  name: string
  /** The nested messages, in the order of their indexes. The hidden type of a map's entries is undefined. */
  nested: (MessageOutline | undefined)[]
  /** The start and end of each statement that declares fields. */
  fields: [number, number][]
  /** The position of its closing brace. */
  end: number
}

function depthChange(token: string, opening: string, closing: string): number {
  if (token === opening) return 1
  return token === closing ? -1 : 0
}

/** The text must be valid. */
export function outlineOf(text: string): MessageOutline {
  const tokens = [...text.matchAll(TOKEN)].filter(([token]) => !/^\/[/*]/.test(token))
  const word = (at: number): string => tokens[at]?.[0] ?? ''
  const declared = tokens.findIndex(
    (_, at) => word(at) === 'package' && word(at + 2) === ';' && /^[;}]?$/.test(word(at - 1)),
  )
  let next = 0
  const skipBlock = (): void => {
    for (let depth = 1; depth > 0 && next < tokens.length; next++) depth += depthChange(word(next), '{', '}')
  }
  const readBody = (owner: MessageOutline, isOneof = false): MessageOutline => {
    while (next < tokens.length && word(next) !== '}') {
      if (/^(export|local)$/.test(word(next)) && /^(message|enum)$/.test(word(next + 1))) next++
      const first = next
      for (let brackets = 0; next < tokens.length && (brackets > 0 || !/^[;{]$/.test(word(next))); next++)
        brackets += depthChange(word(next), '[', ']')
      const isBlock = word(next++) === '{'
      const group = [first, first + 1].find(at => word(at) === 'group')
      if (isBlock && (word(first) === 'message' || group !== undefined)) {
        const name = [owner.name, word((group ?? first) + 1)].filter(Boolean).join('.')
        owner.nested.push(readBody({ name, nested: [], fields: [], end: 0 }))
      } else if (isBlock && word(first) === 'oneof') readBody(owner, true)
      else if (isBlock) skipBlock()
      else if (word(first) === 'map' && word(first + 1) === '<') owner.nested.push(undefined)
      const isField = isBlock
        ? word(first) === 'oneof'
        : !['option', 'reserved', 'extensions', ';'].includes(word(first))
      if (isField && !isOneof) owner.fields.push([tokens[first].index, tokens[next - 1].index + 1])
    }
    owner.end = tokens[next++]?.index ?? text.length
    return owner
  }
  return readBody({ name: declared < 0 ? '' : word(declared + 1), nested: [], fields: [], end: 0 })
}

/** Every message, with its indexes. */
export const messagesIn = (outline: MessageOutline, above: number[] = []): [MessageOutline, number[]][] =>
  outline.nested.flatMap((each, index): [MessageOutline, number[]][] =>
    each ? [[each, [...above, index]], ...messagesIn(each, [...above, index])] : [],
  )

/** The first of some files that declares a message, and where the message stands in it. */
export function findMessage(texts: string[], fullName: string): { text: string; outline: MessageOutline } | undefined {
  for (const text of texts)
    for (const [outline] of messagesIn(outlineOf(text))) if (`.${outline.name}` === fullName) return { text, outline }
  return undefined
}
