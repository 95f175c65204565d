import { createReadStream } from 'node:fs'

/** The complete lines of a file that Millrace wrote. Node's readline may also split at U+2028, which JSON leaves unescaped. */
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
