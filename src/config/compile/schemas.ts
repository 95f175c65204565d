import { BadData, Invalid, messageOf } from '../../common/errors.js'
import { readText } from '../../common/host/paths.js'
import type { KeyPath, SettingsSource } from '../../common/settings/source.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { formatNamed, languageOf } from '../../formats/kinds.js'
import type { SchemaLanguage } from '../../formats/schema.js'

const PRIMITIVE = /^(null|boolean|int|long|float|double|bytes|string)$/

const IN_PLACE = /^\s*([{["]|\/\*|\/\/.*\n|(syntax|edition)\s*=|message\s)/

/** The format's schema language. If the format has none, the language is guessed from the schema's text, and defaults to Avro. */
function languageFor(format: string | undefined, text: string): SchemaLanguage {
  const { schemas } = formatNamed(format ?? '')
  const isProto = /^\s*((syntax|edition)\s*=|message\s+\w+\s*\{)/m.test(text)
  const isJsonSchema =
    /"\$schema"\s*:\s*"https?:\/\/json-schema|"type"\s*:\s*"object"/.test(text) && !/"fields"\s*:\s*\[/.test(text)
  if (schemas || isProto) return schemas ?? languageOf('protobuf')
  return languageOf(isJsonSchema ? 'json-schema' : 'avro')
}

/** Checks a schema that is given as YAML, as text or as a path, and returns its text. `message` picks a type from a file. */
export async function compileSchema(
  file: SettingsSource,
  at: KeyPath,
  given: unknown,
  format?: string,
  message?: string,
): Promise<string | undefined> {
  if (given === undefined) return undefined
  let language = languageOf(format)
  try {
    const isText = typeof given === 'string' && !PRIMITIVE.test(given)
    const path = isText && !IN_PLACE.test(given) ? file.resolve(given) : undefined
    const inPlace = isText ? given : stringifyJson(given)
    const written = path ? readText(path) : inPlace
    language = languageFor(format, written)
    const schema = await language.load(await language.compile(written, path ?? file.resolve('schema'), message))
    if (schema.flaw) throw new Error(schema.flaw)
    return schema.text
  } catch (error) {
    const isOwnMessage = error instanceof Invalid || error instanceof BadData
    file.report(
      at,
      isOwnMessage ? error.message : `not a valid ${language.name.replace(/ Schema$/, '')} schema: ${messageOf(error)}`,
    )
    return undefined
  }
}
