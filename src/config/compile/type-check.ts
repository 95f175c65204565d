import { execFile } from 'node:child_process'
import { existsSync } from 'node:fs'
import { mkdtemp, rm, symlink, writeFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { Fatal, type Problem } from '../../common/errors.js'
import { packagePath } from '../../common/package-root.js'
import { shortPath } from '../../common/paths.js'
import { API_VALUES, type Modules } from './modules.js'

const installed = (name: string): string => dirname(createRequire(import.meta.url).resolve(`${name}/package.json`))

/** The API's types, with their parameters, as inline code sees them without an import. */
const API_TYPES = [
  ...'Context FieldPath FieldType Header Logger Metrics Origin Service Summary Timer Timers Totals'.split(' '),
  ...'Dataset Format Outcome OutputRecord Table'.split(' ').map(name => `${name}<A = unknown>`),
  ...'Chain Each Part'.split(' ').map(name => `${name}<A, B>`),
  'StreamRecord<A = unknown, B = Buffer>',
  'Transformer<A = unknown, B = A, C = unknown>',
  'Reducer<A = unknown, B = unknown, C = B>',
  'Definition<A, B, C>',
  'Decimal',
]

const GLOBALS = [
  ...API_VALUES.filter(name => name !== 'z').map(name => `const ${name}: typeof api.${name}`),
  ...API_TYPES.map(type => `type ${type} = api.${type.replace(/ = \w+/g, '')}`),
  'export import z = api.z',
]

function nearestPackages(directory: string): string | undefined {
  const here = join(directory, 'node_modules')
  return existsSync(here) ? here : dirname(directory) === directory ? undefined : nearestPackages(dirname(directory))
}

function runCompiler(project: string): Promise<string> {
  return new Promise((done, fail) => {
    const command = [join(installed('typescript'), 'bin/tsc'), '--project', project, '--pretty', 'false']
    execFile(process.execPath, command, { cwd: dirname(project) }, (error, output, complaints) => {
      if (error && !output.includes('error TS'))
        fail(new Fatal(`the type checker could not run: ${complaints || error.message}`))
      else done(output)
    })
  })
}

/** Type errors in a pipeline's TypeScript modules and inline code. Parameters may go without annotations. */
export async function checkTypes(pipelineFile: string, modules: Modules): Promise<Problem[]> {
  const files = [...modules.files].filter(path => /\.[cm]?ts$/.test(path))
  if (files.length + modules.inline.length === 0) return []
  const scratch = await mkdtemp(join(tmpdir(), 'millrace-types-'))
  try {
    const inline = modules.inline.map((_, index) => join(scratch, `inline-${index}.ts`))
    for (const [index, path] of inline.entries()) await writeFile(path, modules.inline[index])
    await writeFile(
      join(scratch, 'api.d.ts'),
      `import type * as api from 'millrace'\ndeclare global {\n${GLOBALS.join('\n')}\n}\n`,
    )
    const packages = nearestPackages(dirname(pipelineFile))
    if (packages) await symlink(packages, join(scratch, 'node_modules'), 'junction')
    const aliases = [...modules.dependencies, ['millrace', packagePath('dist/index.d.ts')]].map(([name, path]) => [
      name,
      [path],
    ])
    const compilerOptions = {
      target: 'es2023',
      module: 'preserve',
      lib: ['es2023'],
      strict: true,
      noImplicitAny: false,
      noEmit: true,
      allowJs: true,
      allowImportingTsExtensions: true,
      skipLibCheck: true,
      types: ['node'],
      typeRoots: [dirname(installed('@types/node'))],
      rootDirs: [scratch, dirname(pipelineFile)],
      paths: Object.fromEntries(aliases),
    }
    const project = join(scratch, 'tsconfig.json')
    await writeFile(
      project,
      JSON.stringify({ compilerOptions, files: [...files, ...inline, ...(inline.length > 0 ? ['api.d.ts'] : [])] }),
    )
    const found = (await runCompiler(project)).matchAll(/^(?:(.+)\((\d+),(\d+)\): )?error TS\d+: (.*(?:\n .*)*)/gm)
    return [...found].map(([, name, line, column, text]) => {
      const [message, ...details] = text.split('\n')
      const path = name && resolve(scratch, name)
      return {
        where: path && `${shortPath(inline.includes(path) ? pipelineFile : path)}:${line}:${column}`,
        message,
        details,
      }
    })
  } finally {
    await rm(scratch, { recursive: true, force: true })
  }
}
