import { eachCase } from '../tools/cases/cases.js'
import { EXIT, print } from './exit.js'

export async function test(path: string, stopping: AbortSignal): Promise<number> {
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
