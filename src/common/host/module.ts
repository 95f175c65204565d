import { SourceMap } from 'node:module'
import { fileURLToPath } from 'node:url'
import { Invalid, messageOf } from '../errors.js'

const OWN_CODE = new URL('../..', import.meta.url).href
const MAP_MARK = '//# sourceMappingURL=data:application/json;base64,'

/** The source maps of the modules that this thread has loaded. Node 20 applies none to a module that is not a file. */
const sourceMaps: SourceMap[] = []

function original(frame: string, index: string, line: string, column: string): string {
  const entry = sourceMaps[Number(index)]?.findEntry(Number(line) - 1, Number(column) - 1)
  if (!entry || !('originalSource' in entry)) return frame
  const file = new URL(entry.originalSource, sourceMaps[Number(index)].payload.sourceRoot)
  return `${file.protocol === 'file:' ? fileURLToPath(file) : file}:${entry.originalLine + 1}:${entry.originalColumn + 1}`
}

/** User code, bundled once, so that a replaced worker runs the same code whatever has happened on disk since. */
export interface Module {
  /** An ES module that imports only absolute URLs, with its source map. */
  code: string
  /** Where the pipeline file names the module. */
  where: string
  /** The module's name, if it is built into Millrace. */
  builtIn?: string
}

const lent = new Map<string, WeakRef<object>>()

/**
 * Wraps an export that this thread has already imported as a Module. Only this thread can load the Module, and only
 * while the caller keeps a reference to it.
 */
export function lend(exported: object): Module {
  const code = `lent ${lent.size}`
  lent.set(code, new WeakRef(exported))
  return { code, where: 'the transformer' }
}

/** A stack trace with only the frames of the user's code and packages, each at its place in the original file. */
export const userStack = (stack: string): string =>
  stack
    .replace(/millrace-module-(\d+):(\d+):(\d+)/g, original)
    .split('\n')
    .filter(line => !/^\s+at /.test(line) || !(line.includes(OWN_CODE) || /[ (](node:|data:text)/.test(line)))
    .join('\n')

/** Where in the user's code a stack trace starts, as the end of a message. */
export function placeIn(stack: unknown): string {
  const [, place] = /^\s+at (?:.*\()?([^\s(][^()\n]*:\d+:\d+)\)?$/m.exec(userStack(String(stack))) ?? []
  return place ? ` (at ${place})` : ''
}

export const describeThrown = (error: unknown): string => messageOf(error) + placeIn((error as Error | null)?.stack)

/** The module's default export. */
export async function loadModule({ code, where }: Module): Promise<unknown> {
  if (lent.has(code)) return lent.get(code)?.deref()
  const mapAt = code.lastIndexOf(MAP_MARK)
  const index =
    sourceMaps.push(new SourceMap(JSON.parse(Buffer.from(code.slice(mapAt + MAP_MARK.length), 'base64').toString()))) -
    1
  // The name also keeps two steps with equal code from being one module, and sharing its state.
  const text = `${code.slice(0, mapAt)}//# sourceURL=millrace-module-${index}\n${code.slice(mapAt)}`
  try {
    const loaded = await import(`data:text/javascript;base64,${Buffer.from(text).toString('base64')}`)
    return loaded.default?.__esModule ? loaded.default.default : loaded.default
  } catch (error) {
    throw new Invalid([
      { where, message: `the module failed to load: ${describeThrown(error).replace(/data:text\S+/g, 'the module')}` },
    ])
  }
}
