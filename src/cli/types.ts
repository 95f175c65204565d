import { writeFileSync } from 'node:fs'
import { Invalid, pathFault } from '../common/errors.js'
import { unlessAborted } from '../common/time/waiting.js'
import { loadPlan } from '../config/compile/compile.js'
import { YamlFile } from '../config/yaml-file.js'
import { typesOf } from '../tools/types/schemas.js'
import { EXIT, print } from './exit.js'

export async function types(path: string, { output }: { output?: string }, stopping: AbortSignal): Promise<number> {
  const text = await unlessAborted(typesOf(await loadPlan(new YamlFile(path))), stopping)
  if (output === undefined) print(text.trimEnd())
  else {
    try {
      writeFileSync(output, text)
    } catch (error) {
      throw new Invalid(`cannot write ${output}: ${pathFault(error)}`)
    }
  }
  return EXIT.ok
}
