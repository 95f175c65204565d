import { type KeyPath, readText, type YamlFile } from '../config/yaml-file.js'
import { loadSchema } from '../formats/formats.js'
import { stringifyJson } from '../formats/json/stringify.js'
import { Invalid, messageOf } from '../model/errors.js'

const PRIMITIVE = /^(null|boolean|int|long|float|double|bytes|string)$/

/** An Avro schema, given as YAML, as JSON text or as a path, as checked JSON text. */
export async function compileSchema(file: YamlFile, at: KeyPath, given: unknown): Promise<string | undefined> {
  if (given === undefined) return undefined
  try {
    const isText = typeof given === 'string' && !PRIMITIVE.test(given)
    const text = isText
      ? /^\s*([{["]|\/\*|\/\/.*\n)/.test(given)
        ? given
        : readText(file.resolve(given))
      : stringifyJson(given)
    const schema = await loadSchema(text)
    const field = schema?.unfitDefault
    if (field) throw new Error(`the default of the field "${field}" does not fit its type`)
    return schema?.text
  } catch (error) {
    file.report(at, error instanceof Invalid ? error.message : `not a valid Avro schema: ${messageOf(error)}`)
    return undefined
  }
}
