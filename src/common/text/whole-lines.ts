import { createReadStream } from 'node:fs'

/** The lines of a file of our own that end in a line feed. Node's readline may also split at U+2028, which JSON leaves as it is. */
export async function* linesOf(path: string): AsyncGenerator<string> {
  const input = createReadStream(path)
  try {
    let rest = ''
    for await (const block of input.setEncoding('utf8')) {
      const lines = (block as string).split('\n')
      lines[0] = rest + lines[0]
      rest = lines.pop() as string
      yield* lines
    }
  } finally {
    input.destroy()
  }
}
