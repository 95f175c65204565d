import { cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { basename, join, relative, resolve } from 'node:path'
import { codeOf, Invalid } from '../common/errors.js'
import { packagePath } from '../common/host/package-root.js'
import { EXIT, print } from './exit.js'

export function init(directory: string): number {
  const template = packagePath('template')
  const taken = readdirSync(template).filter(name => existsSync(join(directory, name)))
  if (taken.length > 0) throw new Invalid(`${directory} already has ${taken.join(', ')}. Name a new directory.`)
  const file = join(directory, 'pipeline.yaml')
  const name =
    basename(resolve(directory))
      .replace(/[^\w.-]+/g, '-')
      .slice(0, 100) || 'pipeline'
  const schema = relative(resolve(directory), packagePath('dist/pipeline.schema.json'))
  try {
    cpSync(template, directory, { recursive: true })
    const text = readFileSync(file, 'utf8').replace(/^name: .*/m, `name: ${JSON.stringify(name)}`)
    writeFileSync(file, `# yaml-language-server: $schema=${schema}\n${text}`)
  } catch (error) {
    throw new Invalid(`cannot write to ${directory} (${codeOf(error)})`)
  }
  print(`Made ${file}, with a transformer, its cases and some input. Try:\n`)
  const millrace = process.env.npm_command === 'exec' ? 'npx millrace' : 'millrace'
  for (const command of [`test ${directory}`, `preview ${file}`, `run ${file}`]) print(`  ${millrace} ${command}`)
  return EXIT.ok
}
