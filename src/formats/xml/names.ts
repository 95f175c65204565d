/** XML counts ª, µ and º as signs, and not as letters. */
export const XML_NAME = /^(?!.*[ªµº])[\p{L}\p{Nl}_][\p{L}\p{Nl}\p{Mn}\p{Mc}\p{Nd}_.:·-]*$/u

/** A record's value keeps its element under this key, where no step and no other format sees it. */
export const ELEMENT = Symbol('element')

export interface Element {
  name: string
  /** The `xmlns` attributes of the enclosing elements. */
  namespaces: Record<string, string> | undefined
}

/** A wanted name with no prefix matches under any prefix. */
export const isNamed = (name: string, wanted: string): boolean =>
  name === wanted || (name.endsWith(wanted) && name[name.length - wanted.length - 1] === ':')

/** Unicode shows itself in a file's bytes, so only a legacy code page is taken from the declaration. */
export function declaredEncoding(head: Buffer): string | undefined {
  const [, encoding] = /^\s*<\?xml[^>]*?\sencoding\s*=\s*["']([\w.:-]+)/.exec(head.toString('latin1', 0, 512)) ?? []
  return encoding && !/^(utf|ucs|unicode|(us-)?ascii)/i.test(encoding) ? encoding : undefined
}
