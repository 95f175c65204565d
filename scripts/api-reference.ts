// The API reference, from the declarations that the build writes.

import { readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'

const ENTRIES = { millrace: 'index', 'millrace/testing': 'testing', 'millrace/run': 'run' }
const DECLARATION =
  /^(?:\/\*\*((?:(?!\*\/)[\s\S])*)\*\/\n)?export (?:declare )?((?:interface|type|class|function|const) (\w+).*(?:\n[ }].*)*)/gm

const read = path => readFileSync(fileURLToPath(new URL(`../dist/${path}.d.ts`, import.meta.url)), 'utf8')
const namesIn = list => list.match(/\w+/g).filter(word => word !== 'type')

/** What a module declares, and what it passes on from others. */
function exportsOf(path) {
  const text = read(path)
  const passed = [...text.matchAll(/^export (?:type )?{([^}]*)}/gm)].flatMap(([, list]) =>
    list.match(/\w/) ? namesIn(list) : [],
  )
  const borrowed = [...text.matchAll(/{([^}]*)} from '(\..*)\.js'/g)].flatMap(([, list, from]) =>
    [...read(join(dirname(path), from)).matchAll(DECLARATION)].filter(
      ([, , , name]) => namesIn(list).includes(name) && passed.includes(name),
    ),
  )
  return [...text.matchAll(DECLARATION), ...borrowed].sort((a, b) => a[3].localeCompare(b[3], 'en'))
}

function sectionOf([, comment = '', code, name]) {
  const shown = code
    .replace(/(?: +\/\*\*(?:(?!\*\/)[\s\S])*\*\/\n)? +(?:private |protected |get \[).*\n/g, '')
    .replaceAll('    ', '  ')
  return [`### ${name}`, comment.replace(/^ *\* ?/gm, '').trim(), `\`\`\`ts\n${shown}\n\`\`\``]
    .filter(Boolean)
    .join('\n\n')
}

export const apiReference = () =>
  Object.entries(ENTRIES)
    .flatMap(([name, path]) => [`## ${name}`, ...exportsOf(path).map(sectionOf)])
    .join('\n\n')
