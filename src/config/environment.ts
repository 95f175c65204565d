import { type KeyPath, mapText, type SettingsSource } from '../common/settings/source.js'
import { isProgramText } from '../steps/kinds.js'

const REFERENCE = /\$(\$?)\{([A-Za-z_]\w*)(?::-([^}]*))?\}/g

const isSinkExpression = (path: KeyPath): boolean =>
  /^sinks?$/.test(String(path[0])) && ['topicFrom', 'partitionBy'].includes(String(path[path[0] === 'sink' ? 1 : 2]))

/** Replaces `${NAME}` and `${NAME:-default}` in a file's values, except in code, where `${…}` has a meaning of its own. */
export function substitute(file: SettingsSource, env: NodeJS.ProcessEnv): unknown {
  const replace = (text: string, path: KeyPath): string =>
    text.replace(REFERENCE, (reference, escaped: string, name: string, fallback: string | undefined) => {
      if (escaped) return reference.slice(1)
      const found = fallback === undefined ? env[name] : env[name] || fallback
      if (found !== undefined) return found
      file.report(path, `the environment variable ${name} is not set. Set it, or give a default: \${${name}:-default}.`)
      return reference
    })
  return mapText(file.data, (text, path) =>
    isProgramText(path) || isSinkExpression(path) ? text : replace(text, path),
  )
}
