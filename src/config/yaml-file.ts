import {
  type Document,
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  LineCounter,
  type Pair,
  parseDocument,
  visit,
} from 'yaml'
import { Invalid, messageOf } from '../common/errors.js'
import { readText, shortPath } from '../common/host/paths.js'
import { formatKeyPath, type KeyPath, SettingsSource } from '../common/settings/source.js'
import { exactNumber } from '../formats/json/parse.js'
import { substitute } from './environment.js'

/** Settings from a YAML file, which can say where each of its keys stands, and takes values from the environment. */
export class YamlFile extends SettingsSource {
  private readonly text: string
  private readonly document: Document
  private readonly lines = new LineCounter()

  constructor(
    path: string,
    text = readText(path),
    private readonly env: NodeJS.ProcessEnv = process.env,
  ) {
    super(undefined, path)
    this.text = text
    this.document = parseDocument(text, { lineCounter: this.lines, merge: true, prettyErrors: false })
    for (const { pos, message } of this.document.errors) this.problems.push({ where: this.placeOf(pos[0]), message })
    const oddSpace = /^[ ]*[\u00a0\u2000-\u200b]|:[\u00a0]/m.exec(text)
    if (oddSpace && (this.problems.length > 0 || this.hasOddKey())) {
      const message = 'this line has a non-breaking space, as text copied from a page may. Use plain spaces.'
      throw new Invalid([{ where: this.placeOf(oddSpace.index), message }])
    }
    const unquoted = this.document.errors.find(({ pos }) => text.startsWith('${', pos[0] - 1))
    if (unquoted)
      throw new Invalid([
        { where: this.placeOf(unquoted.pos[0] - 1), message: 'inside […] or {…}, put quotes around ${…}' },
      ])
    this.throwProblems()
    visit(this.document, {
      Alias: (_, alias, parents) => {
        if (
          parents.some(
            parent => isNode(parent) && parent.anchor === alias.source && parent === alias.resolve(this.document),
          )
        )
          throw new Invalid([
            {
              where: this.placeOf(alias.range?.[0] ?? 0),
              message: 'this YAML alias is circular: it is inside the anchor that it refers to',
            },
          ])
      },
      Scalar(key, node) {
        const rounded =
          key !== 'key' && typeof node.value === 'number' && /^-?[1-9][\d.]{15}|^-?0\.\d{15}/.test(node.source ?? '')
        if (rounded) node.value = exactNumber(node.source as string)
      },
    })
    try {
      this.data = this.document.toJS()
    } catch (error) {
      throw new Invalid([{ where: this.placeOf(0), message: messageOf(error) }])
    }
  }

  override read(): unknown {
    return substitute(this, this.env)
  }

  override has(path: KeyPath): boolean {
    return this.find(path).depth === path.length
  }

  override where(path: KeyPath): string {
    return `${this.placeOf(this.find(path).keyAt)}  ${formatKeyPath(path)}`.trimEnd()
  }

  /** Pads a text value with line breaks and spaces, so that a place in it is the same place in the file. */
  override inPlace(path: KeyPath, value: string): string {
    const { node } = this.find(path)
    const start = (isNode(node) && node.range?.[0]) || 0
    const { line, col } = this.lines.linePos(start)
    if (!/[|>]/.test(this.text[start])) return '\n'.repeat(line - 1) + ' '.repeat(col - 1) + value
    // Indenting would change a template literal that spans lines, so such code gets the right line
    // numbers but not the right columns.
    const spansLines = value.split('\n').some(each => each.split('`').length % 2 === 0)
    const indent = spansLines ? '' : (/\n( *)\S/.exec(this.text.slice(start))?.[1] ?? '')
    return '\n'.repeat(line) + value.replace(/^(?=.)/gm, indent)
  }

  private hasOddKey(): boolean {
    let found = false
    visit(this.document, {
      Scalar(key, { value }) {
        found ||= /:\u00a0/.test(String(value)) || (key === 'key' && /^[\u00a0\u2000-\u200b]/.test(String(value)))
      },
    })
    return found
  }

  private placeOf(offset: number): string {
    const { line, col } = this.lines.linePos(offset)
    return `${shortPath(this.path)}:${line || 1}:${col || 1}`
  }

  /** A map's own entry for a key, or else the first such entry in the maps that it merges in with `<<`. */
  private pairOf(given: unknown, key: PropertyKey): Pair | undefined {
    const node = isAlias(given) ? given.resolve(this.document) : given
    if (!isMap(node)) return undefined
    const own = node.items.find(item => isScalar(item.key) && String(item.key.value) === key)
    if (own) return own
    return node.items
      .filter(item => isScalar(item.key) && typeof item.key.value === 'symbol')
      .map(({ value }) => (isAlias(value) ? value.resolve(this.document) : value))
      .flatMap(merged => (isSeq(merged) ? merged.items : [merged]))
      .map(source => this.pairOf(source, key))
      .find(Boolean)
  }

  /** The deepest node along a path. */
  private find(path: KeyPath): { node: unknown; keyAt: number; depth: number } {
    let node: unknown = this.document.contents
    let keyAt = 0
    let depth = 0
    for (const key of path) {
      if (isAlias(node)) node = node.resolve(this.document)
      const pair = this.pairOf(node, key)
      const marker = isSeq(node) ? node.items[Number(key)] : pair?.key
      if (!isNode(marker)) break
      keyAt = marker.range?.[0] ?? keyAt
      node = pair ? pair.value : marker
      depth++
    }
    return { node, keyAt, depth }
  }
}
