/** An element's value groups its children by name, and joins its text. This puts them back in the order that they came in. */

/** The hidden key under which a value keeps its content's order, if its fields alone would lose that. Steps never see it. */
export const ORDER = Symbol('order')

/** The pieces of text and the children of an element, as they came. */
export type ContentOrder = (string | { name: string })[]

export const orderOf = (value: object): ContentOrder | undefined => (value as { [ORDER]?: ContentOrder })[ORDER]

/**
 * Joins the XML that each field has been `written` as. What a step has added goes last, and text that it has changed stands
 * where the text began.
 */
export function inOrder(
  written: Map<string, string[]>,
  content: ContentOrder,
  escaped: (text: string) => string,
): string {
  let xml = ''
  const used = new Map<string, number>()
  const take = (name: string): string => {
    const count = used.get(name) ?? 0
    used.set(name, count + 1)
    return written.get(name)?.[count] ?? ''
  }
  const before = content.filter(part => typeof part === 'string').join('')
  const [text] = written.get('#text') ?? []
  // Text that is only spaces is not part of a value.
  const isSameText = text === undefined ? !/[^ \t\r\n]/.test(before) : text === escaped(before)
  if (isSameText) take('#text')
  for (const part of content) {
    if (typeof part !== 'string') xml += take(part.name)
    else xml += isSameText ? escaped(part) : take('#text')
  }
  for (const [name, items] of written) for (let at = used.get(name) ?? 0; at < items.length; at++) xml += items[at]
  return xml
}
