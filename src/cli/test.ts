import { eachCase } from '../tools/cases/cases.js'
import { EXIT, print } from './exit.js'
import type { DebugFlags } from './shared-flags.js'
import { awaitDebugger } from './shared-flags.js'

export async function test(path: string, flags: DebugFlags, stopping: AbortSignal): Promise<number> {
  await awaitDebugger(flags)
  let [passed, failed] = [0, 0]
  let lastFile: string | undefined
  for await (const { file, name, failure } of eachCase(path, stopping)) {
    if (file !== lastFile) print(file)
    lastFile = file
    print(failure === undefined ? `  ✓ ${name}` : `  ✗ ${name}\n${failure.replace(/^/gm, '      ')}`)
    if (failure === undefined) passed++
    else failed++
  }
  print(`\n${passed} passed, ${failed} failed`)
  return failed > 0 ? EXIT.failed : EXIT.ok
}
