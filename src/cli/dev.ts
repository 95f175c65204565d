import { once } from 'node:events'
import { Fatal } from '../common/errors.js'
import { readText, shortPath } from '../common/host/paths.js'
import { printable } from '../common/text/printable.js'
import { Rounds } from '../tools/dev/round.js'
import { Watcher } from '../tools/dev/watcher.js'
import type { Sampling } from '../tools/preview/sample.js'
import { EXIT, explain, print } from './exit.js'

const SAMPLE_TIMEOUT_MS = 5000
const CLEAR_SCREEN = '\x1b[2J\x1b[H'

export async function dev(path: string, flags: Omit<Sampling, 'timeout'>, stopping: AbortSignal): Promise<number> {
  readText(path)
  let current = new AbortController()
  const begin = (changed: string): void => {
    current.abort(new Fatal('a newer change has come'))
    const { signal } = (current = new AbortController())
    print(
      `${process.stdout.isTTY ? CLEAR_SCREEN : '\n'}${new Date().toTimeString().slice(0, 8)}  ${printable(shortPath(changed))}`,
    )
    rounds
      .run(section => signal.aborted || print(`\n${section}`), signal)
      .catch(error => signal.aborted || explain(error))
  }
  const watcher = new Watcher(begin)
  const rounds = new Rounds(path, { ...flags, timeout: SAMPLE_TIMEOUT_MS }, files => watcher.add(files), stopping)
  begin(path)
  if (!stopping.aborted) await once(stopping, 'abort')
  current.abort(stopping.reason)
  watcher.close()
  return EXIT.ok
}
