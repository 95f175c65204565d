#!/usr/bin/env node
import { CommanderError } from 'commander'
import { codeOf, Fatal } from '../common/errors.js'
import { tuneHeaps } from '../core/workers/heap.js'
import { EXIT, explain } from './exit.js'
import { createProgram } from './program.js'
import { withDebugFlagsSplit } from './shared-flags.js'

/** A terminal signals the whole process group, and npm passes the same signal on, so signals this close count as one. */
const SECOND_SIGNAL_MS = 500

tuneHeaps()

const stopping = new AbortController()
let signalledAt: number | undefined
for (const signal of ['SIGINT', 'SIGTERM']) {
  process.on(signal, () => {
    signalledAt ??= performance.now()
    if (performance.now() - signalledAt > SECOND_SIGNAL_MS) process.exit(EXIT.failed)
    stopping.abort(new Fatal('interrupted'))
  })
}
// A reader such as `head` may leave early. That changes neither the work nor its exit code.
process.stdout.on('error', error => codeOf(error) === 'EPIPE' || process.exit(explain(error)))
process.stderr.on('error', () => {})

let exitCode: number = EXIT.ok
try {
  await createProgram(stopping.signal, code => (exitCode = code)).parseAsync(withDebugFlagsSplit(process.argv))
} catch (error) {
  if (error instanceof CommanderError) exitCode = error.exitCode === 0 ? EXIT.ok : EXIT.invalid
  else exitCode = explain(stopping.signal.aborted ? stopping.signal.reason : error)
}
// A step may have left a timer or a socket behind, so the process does not wait to run out of work.
process.stdout.write('', () => process.stderr.write('', () => process.exit(exitCode)))
