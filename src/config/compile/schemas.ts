import { Invalid, messageOf } from '../../common/errors.js'
import { readText } from '../../common/paths.js'
import type { KeyPath, SettingsSource } from '../../common/settings-source.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { languageOf, loadSchema } from '../../formats/kinds.js'

const PRIMITIVE = /^(null|boolean|int|long|float|double|bytes|string)$/

/** A schema for a format, given as YAML, as JSON text or as a path, as checked text. */
export async function compileSchema(
  file: SettingsSource,
  at: KeyPath,
  given: unknown,
  format?: string,
): Promise<string | undefined> {
  if (given === undefined) return undefined
  try {
    const isText = typeof given === 'string' && !PRIMITIVE.test(given)
    const text = isText
      ? /^\s*([{["]|\/\*|\/\/.*\n)/.test(given)
        ? given
        : readText(file.resolve(given))
      : stringifyJson(given)
    const schema = await loadSchema(text, format)
    if (schema?.flaw) throw new Error(schema.flaw)
    return schema?.text
  } catch (error) {
    file.report(
      at,
      error instanceof Invalid ? error.message : `not a valid ${languageOf(format).name} schema: ${messageOf(error)}`,
    )
    return undefined
  }
}
