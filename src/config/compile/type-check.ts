import { execFile } from 'node:child_process'
import { existsSync } from 'node:fs'
import { mkdtemp, rm, symlink, writeFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { Fatal, formatProblem, type Problem } from '../../common/errors.js'
import { packagePath } from '../../common/host/package-root.js'
import { shortPath } from '../../common/host/paths.js'
import { API_VALUES, type Modules } from './modules.js'
import type { Project } from './tsconfig.js'
import { projectAt } from './tsconfig.js'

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

/** The errors for an implicit `any`. */
const MISSING_ANNOTATION = /^7(00[5-9]|01\d|02[2-4]|03[1-4]|05[1-3])$/

function nearestPackages(directory: string): string | undefined {
  const here = join(directory, 'node_modules')
  if (existsSync(here)) return here
  return dirname(directory) === directory ? undefined : nearestPackages(dirname(directory))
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

interface Unit {
  project: Project | undefined
  files: string[]
  inline: string[]
}

async function checkUnit(pipelineFile: string, modules: Modules, { project, files, inline }: Unit): Promise<Problem[]> {
  const scratch = await mkdtemp(join(tmpdir(), 'millrace-types-'))
  try {
    const written = inline.map((_, index) => join(scratch, `inline-${index}.ts`))
    for (const [index, path] of written.entries()) await writeFile(path, inline[index])
    await writeFile(
      join(scratch, 'api.d.ts'),
      `import type * as api from 'millrace'\ndeclare global {\n${GLOBALS.join('\n')}\n}\n`,
    )
    const packages = nearestPackages(dirname(project?.path ?? pipelineFile))
    if (packages) await symlink(packages, join(scratch, 'node_modules'), 'junction')
    const aliases = [...modules.dependencies, ['millrace', packagePath('dist/index.d.ts')]].map(([name, path]) => [
      name,
      [path],
    ])
    const check = async (options: object): Promise<Problem[]> => {
      const compilerOptions = {
        target: 'esnext',
        module: 'preserve',
        strict: true,
        ...options,
        noEmit: true,
        allowJs: true,
        allowImportingTsExtensions: true,
        skipLibCheck: true,
        types: ['node', ...(project?.types ?? [])],
        typeRoots: [join(scratch, 'node_modules/@types'), dirname(installed('@types/node'))],
        rootDirs: [scratch, dirname(pipelineFile)],
        paths: { ...project?.paths, ...Object.fromEntries(aliases) },
      }
      const home = project && dirname(project.path)
      const config = {
        compilerOptions,
        files: [...files, ...written, ...(inline.length > 0 ? ['api.d.ts'] : [])],
        include: home ? [join(home, '**/*.d.ts')] : [],
        exclude: home ? ['node_modules', 'dist', 'build'].map(name => join(home, '**', name)) : [],
      }
      await writeFile(join(scratch, 'tsconfig.json'), JSON.stringify(config))
      const found = (await runCompiler(join(scratch, 'tsconfig.json'))).matchAll(
        /^(?:(.+)\((\d+),(\d+)\): )?error TS(\d+): (.*(?:\n .*)*)/gm,
      )
      return [...found].flatMap(([, name, line, column, code, text]) => {
        const [message, ...details] = text.split('\n')
        const path = name && resolve(scratch, name)
        const isInline = written.includes(path)
        if (MISSING_ANNOTATION.test(code) && (isInline || !project)) return []
        return { where: path && `${shortPath(isInline ? pipelineFile : path)}:${line}:${column}`, message, details }
      })
    }
    const problems = await check(project?.options ?? {})
    if (problems.length === 0 || (project && inline.length === 0)) return problems
    // Code with no tsconfig.json of its own is accepted if it passes either with `--strict` or with implicit `any` allowed.
    const lenient = await check({ ...project?.options, lib: ['esnext'], noImplicitAny: false })
    return lenient.length === 0 ? [] : problems
  } finally {
    await rm(scratch, { recursive: true, force: true })
  }
}

/** Type errors in a pipeline's TypeScript modules and inline code, each under the tsconfig.json that is nearest to it. */
export async function checkTypes(pipelineFile: string, modules: Modules): Promise<Problem[]> {
  const units = new Map<string | undefined, Unit>()
  for (const path of [...modules.files].filter(each => /\.[cm]?ts$/.test(each))) {
    const project = projectAt(dirname(path))
    units.set(project?.path, { project, files: [...(units.get(project?.path)?.files ?? []), path], inline: [] })
  }
  if (modules.inline.length > 0) {
    const own = projectAt(dirname(pipelineFile))
    const decorators = own?.options.experimentalDecorators
    units.set('inline', {
      project: own && { ...own, options: { experimentalDecorators: decorators } },
      files: [],
      inline: modules.inline,
    })
  }
  const problems = (
    await Promise.all(Array.from(units.values(), unit => checkUnit(pipelineFile, modules, unit)))
  ).flat()
  return [...new Map(problems.map(problem => [formatProblem(problem), problem])).values()]
}
