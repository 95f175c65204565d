/** A `.proto` file with all that it imports. */

import { existsSync } from 'node:fs'
import { dirname, join } from 'node:path'
import protobuf from 'protobufjs'
import { readText } from '../../common/host/paths.js'
import type { Registration } from '../schema.js'
import { bundled } from './bundled.js'

export interface ProtoFiles {
  main: string
  /** The imported files, by their import paths. Bundled files are left out. */
  imported: Record<string, string>
}

const OPTIONS = { keepCase: true }

function parseInto(root: protobuf.Root, text: string): string[] {
  const { imports = [], weakImports = [] } = protobuf.parse(text, root, OPTIONS)
  return [...imports, ...weakImports]
}

const importsOf = (text: string): string[] => parseInto(new protobuf.Root(), text).filter(name => !bundled(name))

/** An import is looked for beside the file, and then in each directory above it. */
export function withLocalImports(main: string, path: string): ProtoFiles {
  const imported = new Map<string, string>()
  const follow = (text: string, from: string): void => {
    for (const name of importsOf(text)) {
      if (imported.has(name)) continue
      let directory = dirname(from)
      while (!existsSync(join(directory, name)) && directory !== dirname(directory)) directory = dirname(directory)
      const found = join(directory, name)
      if (!existsSync(found))
        throw new Error(`it imports "${name}", which is neither beside it nor in a directory above`)
      imported.set(name, readText(found))
      follow(imported.get(name) as string, found)
    }
  }
  follow(main, path)
  return { main, imported: Object.fromEntries(imported) }
}

export function registrationOf(schema: string, imported: ProtoFiles['imported'], above: string[] = []): Registration {
  const imports = importsOf(schema).map((name): [string, Registration] => {
    if (above.includes(name)) throw new Error(`"${name}" imports itself`)
    return [name, registrationOf(imported[name], imported, [...above, name])]
  })
  return { schema, schemaType: 'PROTOBUF', imports: new Map(imports) }
}

/** The library's JSON for a file also holds some types of the files that it imports. */
function addMissing(namespace: protobuf.Namespace, json: protobuf.INamespace): void {
  for (const [name, nested] of Object.entries(json.nested ?? {})) {
    const known = namespace.get(name)
    if (!known) namespace.addJSON({ [name]: nested })
    else if (known.constructor === protobuf.Namespace) addMissing(known as protobuf.Namespace, nested)
  }
}

/** Throws if the files are not valid. */
export function parseFiles({ main, imported }: ProtoFiles): protobuf.Root {
  const root = new protobuf.Root()
  const seen = new Set<string>()
  const add = (name: string): void => {
    if (seen.has(name)) return
    seen.add(name)
    const file = bundled(name) ?? (Object.hasOwn(imported, name) ? imported[name] : undefined)
    if (file === undefined) throw new Error(`it imports "${name}", which is not among its references`)
    const imports = typeof file === 'string' ? parseInto(root, file) : file.imports
    for (const each of imports) add(each)
    if (typeof file !== 'string') addMissing(root, file.json)
  }
  for (const name of parseInto(root, main)) add(name)
  root.resolveAll()
  return root
}
