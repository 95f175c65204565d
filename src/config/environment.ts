import { hasFields } from '../api/fields.js'
import { formatKeyPath, type KeyPath, type YamlFile } from './yaml-file.js'

const REFERENCE = /\$(\$?)\{([A-Za-z_]\w*)(?::-([^}]*))?\}/g

/** Code, expressions and SQL, where `${…}` has a meaning of its own. */
const PROGRAM_TEXT =
  /^steps\[\d+\](\.route\[\d+\]\.steps\[\d+\])*\.(code|sql|filter|compute|outageWhen|route\[\d+\]\.when)$/

/** Replaces `${NAME}` and `${NAME:-default}` in a file's values.  */
export function substitute(file: YamlFile, value = file.data, path: KeyPath = []): unknown {
  if (PROGRAM_TEXT.test(formatKeyPath(path))) return value
  if (Array.isArray(value)) return value.map((item, index) => substitute(file, item, [...path, index]))
  if (hasFields(value)) {
    const entries = Object.entries(value)
    return Object.fromEntries(entries.map(([key, item]) => [key, substitute(file, item, [...path, key])]))
  }
  if (typeof value !== 'string') return value
  return value.replace(REFERENCE, (reference, escaped: string, name: string, fallback: string | undefined) => {
    if (escaped) return reference.slice(1)
    const found = fallback === undefined ? file.env[name] : file.env[name] || fallback
    if (found !== undefined) return found
    file.report(path, `the environment variable ${name} is not set. Set it, or give a default: \${${name}:-default}.`)
    return reference
  })
}
