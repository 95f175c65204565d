import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { isBuiltin } from 'node:module'
import { basename, dirname, extname, isAbsolute, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import * as esbuild from 'esbuild'
import { findTsconfig } from 'get-tsconfig'
import picomatch from 'picomatch'
import type { Module } from '../../common/host/module.js'
import { packagePath } from '../../common/host/package-root.js'
import { readText, shortPath } from '../../common/host/paths.js'
import type { KeyPath, SettingsSource } from '../../common/settings/source.js'
import { suggest } from '../../common/text/suggest.js'
import { UNWRAP } from '../../steps/debezium/settings.js'

const EXTENSIONS = ['.ts', '.mts', '.cts', '.js', '.mjs', '.cjs']
const BUILT_INS = packagePath('transformers')

/** The names that inline code can use without importing them. */
export const API_VALUES =
  'z chain Decimal defineTransformer getField hasFields parsePath removeField setField reject parseJson stringifyJson show fieldPath castTo FIELD_TYPES'.split(
    ' ',
  )

const isFile = (path: string): boolean => existsSync(path) && statSync(path).isFile()
const listing = (directory: string): string[] =>
  existsSync(directory) && !isFile(directory) ? readdirSync(directory) : []
const baseNameOf = (path: string): string => basename(path, extname(path))
const isModuleFile = (path: string): boolean => EXTENSIONS.includes(extname(path)) && !path.endsWith('.d.ts')
export const isModulePath = (name: string): boolean => name.startsWith('.') || isAbsolute(name) || isModuleFile(name)

/** Finds and bundles the user's code for one pipeline file, and reports what is wrong to that file. */
export class Modules {
  /** The paths of the modules that code can import by base name, by that name. */
  readonly dependencies = new Map<string, string>()
  /** The user's own modules and inline code, for the type check. */
  readonly files = new Set<string>()
  readonly inline: string[] = []
  /** Every file that has gone into a bundle. */
  readonly inputs = new Set<string>()

  constructor(
    private readonly file: SettingsSource,
    patterns: string[],
  ) {
    for (const [index, pattern] of patterns.entries()) this.addDependencies(['dependencies', index], pattern)
  }

  /** Bundles the module that `name` stands for: a path, a built-in transformer's name, or a package. */
  async named(at: KeyPath, name: string): Promise<Module> {
    const own = [this.file.resolve(name), ...EXTENSIONS.map(extension => this.file.resolve(name + extension))].find(
      isFile,
    )
    const path = [isModulePath(name) || name.includes('/') ? own : join(BUILT_INS, `${name}.ts`)].find(
      each => each && isFile(each),
    )
    if (path) {
      const builtIn = dirname(path) === BUILT_INS ? baseNameOf(path) : undefined
      if (!builtIn) this.files.add(path)
      return { ...(await this.bundle(at, { entryPoints: [path] })), builtIn }
    }
    const here = dirname(this.file.resolve(name))
    const nearby = listing(here)
      .filter(isModuleFile)
      .map(each => `${dirname(name)}/${each}`)
    const known = isModulePath(name)
      ? nearby
      : [...listing(BUILT_INS).filter(isModuleFile).map(baseNameOf), UNWRAP, ...nearby]
    const missing = `no ${isModulePath(name) ? 'module at' : 'transformer named'} "${name}". ${suggest(own ? `./${basename(own)}` : name, known)}`
    return this.bundle(
      at,
      { stdin: { contents: `export { default } from ${JSON.stringify(name)}`, resolveDir: dirname(this.file.path) } },
      missing,
    )
  }

  async code(at: KeyPath, code: string): Promise<Module> {
    const contents = this.file.inPlace(at, code)
    this.inline.push(contents)
    const stdin = {
      contents,
      resolveDir: dirname(this.file.path),
      sourcefile: basename(this.file.path),
      loader: 'ts',
    } as const
    return this.bundle(at, { stdin, inject: ['millrace:api'] })
  }

  private addDependencies(at: KeyPath, pattern: string): void {
    const { base, glob } = picomatch.scan(pattern)
    const root = this.file.resolve(base)
    const matches = picomatch(glob || '*')
    const below =
      existsSync(root) && !isFile(root)
        ? readdirSync(root, { recursive: glob.includes('/') || glob.includes('**'), encoding: 'utf8' })
        : []
    const found = isFile(root) ? [root] : below.filter(each => matches(each)).map(each => join(root, each))
    const modules = found.filter(path => isModuleFile(path) || path.endsWith('.json'))
    if (modules.length === 0) this.file.report(at, `no module matches "${pattern}"`)
    for (const path of modules) {
      const other = this.dependencies.get(baseNameOf(path)) ?? path
      if (other !== path) this.file.report(at, `${shortPath(other)} and ${shortPath(path)} have the same base name`)
      this.dependencies.set(baseNameOf(path), path)
    }
  }

  private async bundle(at: KeyPath, entry: esbuild.BuildOptions, missing?: string): Promise<Module> {
    const where = this.file.where(at)
    const home = entry.stdin ? this.file.path : (entry.entryPoints as string[])[0]
    try {
      const { outputFiles, metafile } = await esbuild.build({
        ...entry,
        bundle: true,
        write: false,
        metafile: true,
        format: 'esm',
        platform: 'node',
        target: 'node20',
        // Packages resolve as Node would resolve them.
        mainFields: ['main'],
        conditions: [],
        sourcemap: 'inline',
        absWorkingDir: dirname(this.file.path),
        sourceRoot: `${pathToFileURL(dirname(this.file.path))}/`,
        // The user's code follows the tsconfig.json that is nearest to it.
        ...(dirname(home) === BUILT_INS
          ? { tsconfigRaw: {} }
          : entry.stdin && { tsconfig: findTsconfig(dirname(home)) }),
        logLevel: 'silent',
        banner: {
          js: `import { createRequire as __require__ } from 'node:module'; const require = __require__(${JSON.stringify(home)});`,
        },
        plugins: [this.plugin()],
      })
      const [{ exports }] = Object.values(metafile.outputs)
      if (!exports.includes('default'))
        this.file.report(at, 'the module has no default export. Write "export default".')
      return { code: outputFiles[0].text, where }
    } catch (error) {
      const { errors } = error as Partial<esbuild.BuildFailure>
      if (!errors) throw error
      if (missing) {
        this.file.report(at, missing)
        return { code: '', where }
      }
      for (const { location, text } of errors) {
        const place =
          location && `${shortPath(this.file.resolve(location.file))}:${location.line}:${location.column + 1}`
        this.file.problems.push({ where: place ?? where, message: text })
      }
      return { code: '', where }
    }
  }

  /** The user's own files are bundled. Packages stay where they are installed, and are imported by absolute URL. */
  private plugin(): esbuild.Plugin {
    const external = (path: string, kind: string): esbuild.OnResolveResult => ({
      path: kind === 'require-call' ? path : pathToFileURL(path).href,
      external: true,
      sideEffects: path !== packagePath('dist/index.js'),
    })
    return {
      name: 'millrace',
      setup: build => {
        build.onResolve({ filter: /^millrace:api$/ }, ({ path }) => ({ path, namespace: 'millrace' }))
        build.onLoad({ filter: /./, namespace: 'millrace' }, () => ({
          contents: `export { ${API_VALUES.join(', ')} } from 'millrace'`,
        }))
        build.onResolve({ filter: /^[^./#]/ }, async ({ path, kind, resolveDir, pluginData }) => {
          if (pluginData || kind === 'entry-point' || isBuiltin(path) || isAbsolute(path)) return undefined
          if (path === 'millrace') return external(packagePath('dist/index.js'), kind)
          if (this.dependencies.has(path)) return { path: this.dependencies.get(path) }
          const found = await build.resolve(path, { kind, resolveDir, pluginData: true })
          if (found.errors.length > 0)
            return {
              errors: [
                { text: `cannot find "${path}". Install it beside the pipeline, or list it under dependencies.` },
              ],
            }
          if (/\.([cm]?ts|tsx|json)$/.test(found.path) || usesMillrace(found.path)) return undefined
          return external(found.path, kind)
        })
        build.onLoad({ filter: /./, namespace: 'file' }, ({ path }) => {
          this.inputs.add(path)
          return /\.[cm]?[jt]s$/.test(path)
            ? { contents: withOwnLocation(path), loader: /ts$/.test(path) ? 'ts' : 'js' }
            : undefined
        })
      },
    }
  }
}

/** Whether a package refers to Millrace. If so it is bundled like the user's own code, so that it gets this copy of Millrace. */
function usesMillrace(entry: string): boolean {
  let directory = dirname(entry)
  while (
    !isFile(join(directory, 'package.json')) &&
    basename(dirname(directory)) !== 'node_modules' &&
    directory !== dirname(directory)
  )
    directory = dirname(directory)
  return [entry, join(directory, 'package.json')].some(
    path => isFile(path) && /['"]millrace['"]/.test(readFileSync(path, 'latin1')),
  )
}

/** A file's text, rewritten so that `import.meta.url`, `__dirname` and the like still refer to that file after bundling. */
function withOwnLocation(path: string): string {
  const own: Record<string, string> = { url: pathToFileURL(path).href, dirname: dirname(path), filename: path }
  const text = readText(path).replace(/\bimport\.meta\.(url|dirname|filename)\b/g, (_, key: string) =>
    JSON.stringify(own[key]),
  )
  const usesGlobals = /\b__(dir|file)name\b/.test(text) && !/\b(const|let|var)\s+__(dir|file)name\b/.test(text)
  return usesGlobals
    ? `var __dirname = ${JSON.stringify(own.dirname)}, __filename = ${JSON.stringify(path)}; ${text}`
    : text
}

/** Ends the bundler's process, which would otherwise stay for the life of ours. */
export const stopBundler = (): Promise<void> => esbuild.stop()
