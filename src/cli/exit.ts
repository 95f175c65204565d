import { Fatal, formatProblem, Invalid, Outage, pathFault } from '../common/errors.js'
import { printable } from '../common/text/printable.js'

export const EXIT = { ok: 0, failed: 1, invalid: 2, circuitBroken: 3 } as const

export const print = (text: string): void => void process.stdout.write(`${text}\n`)

/** Prints a line and waits until it is written, so a slow reader slows us down. False if the reader has closed the pipe. */
export const printInTurn = (text: string): Promise<boolean> =>
  new Promise(resolve => process.stdout.write(`${text}\n`, error => resolve(!error)))

/** Tells the user what went wrong, and gives the exit code. Only a bug of ours gets a stack trace. */
export function explain(error: unknown, say = (text: string): unknown => process.stderr.write(`${text}\n`)): number {
  if (error instanceof Invalid) {
    const count = error.problems.length > 1 ? `\n${error.problems.length} problems` : ''
    process.stderr.write(`${error.problems.map(formatProblem).join('\n')}${count}\n`)
    return EXIT.invalid
  }
  const { syscall, path } = Object(error) as NodeJS.ErrnoException
  if (error instanceof Fatal || error instanceof Outage) say(printable(error.message))
  else if (syscall && path) say(printable(`cannot use ${path}: ${pathFault(error)}`))
  else say(`this is a bug in Millrace: ${error instanceof Error ? error.stack : error}`)
  return EXIT.failed
}
