import { Invalid, messageOf } from './errors.js'

/** User code, bundled once, so that a replaced worker runs the same code whatever has happened on disk since. */
export interface Module {
  /** An ES module that imports only absolute URLs, with its source map. */
  code: string
  /** Where the pipeline file names it. */
  where: string
  /** Its name, if it is one of Millrace’s own. */
  builtIn?: string
}

/** An error's message, with the place in the user's code that it came from. */
export function describeThrown(error: unknown): string {
  const [, place] =
    /^\s+at (?:.*\()?((?!node:|file:|data:)[^\s(][^()\n]*:\d+:\d+)\)?$/m.exec(String((error as Error | null)?.stack)) ??
    []
  return messageOf(error) + (place ? ` (at ${place})` : '')
}

/** The module's default export. */
export async function loadModule({ code, where }: Module): Promise<unknown> {
  try {
    const loaded = await import(`data:text/javascript;base64,${Buffer.from(code).toString('base64')}`)
    return loaded.default?.__esModule ? loaded.default.default : loaded.default
  } catch (error) {
    throw new Invalid([
      { where, message: `the module failed to load: ${describeThrown(error).replace(/data:text\S+/g, 'the module')}` },
    ])
  }
}
