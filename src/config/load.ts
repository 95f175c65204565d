import { getField, hasFields, setField } from '../api/fields.js'
import { Invalid } from '../common/errors.js'
import { shortPath } from '../common/host/paths.js'
import type { SettingsSource } from '../common/settings/source.js'
import { checkRules } from './rules.js'
import { pipelineSchema, type Settings } from './schema.js'
import { validate } from './validate.js'
import { isWorkflow } from './workflow.js'

/** Keys that hold a path, and keys that may hold `{ file: path }`. */
const PATH_KEY =
  /^((source|sink|deadLetter|(sinks|sources)\/[^/]+)\/directory|source\/checkpoint|resources\/stateDirectory|(kafka|schemaRegistry|services|datasets)\/(.+\/)?file)$/
/** The user chooses the names of headers and SASL extensions, so a key named "file" there is not a path. */
const HEADER_KEY = /^(services\/[^/]+\/headers|schemaRegistry\/headers|.+\/sasl\/extensions)\/[^/]+$/

function resolvePaths(file: SettingsSource, settings: Settings, path: string[] = []): void {
  const value = getField(settings, path)
  const isData = path[0] === 'steps' || (path.length > 2 && ['schema', 'csv'].includes(path[2]))
  if (isData) return
  const isHeader = HEADER_KEY.test(path.join('/'))
  if (hasFields(value)) for (const key of Object.keys(value)) resolvePaths(file, settings, [...path, key])
  else if (typeof value === 'string' && PATH_KEY.test(path.join('/')) && !isHeader) {
    setField(settings, path, file.resolve(value))
  }
}

/** A pipeline file's settings, with defaults and absolute paths. Problems that leave the rest usable stay in `file.problems`. */
export function loadSettings(file: SettingsSource): Settings {
  if (isWorkflow(file)) throw new Invalid(`${shortPath(file.path)} is a workflow. Name one of its pipelines here.`)
  const settings = validate(file, pipelineSchema, file.read(), {
    name: 'pipeline',
    source: {},
    deadLetter: {},
  })
  resolvePaths(file, settings)
  checkRules(file, settings)
  return settings
}
