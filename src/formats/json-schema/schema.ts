import { createRequire } from 'node:module'
import type { Ajv, ErrorObject, ValidateFunction } from 'ajv'
import type { Fields } from '../../api/fields.js'
import { formatPath, getField, hasFields } from '../../api/fields.js'
import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import { BadData } from '../../common/errors.js'
import { decodeJson, parseJson } from '../json/parse.js'
import { stringifyJson } from '../json/stringify.js'
import type { FramedSchema } from '../registry/framing.js'
import type { Registration, Schema } from '../schema.js'
import { JSON_SCHEMA_MARK } from '../schema.js'
import { isWhole, type Numeric } from '../types/digits.js'
import type { Edit, EditOptions, Editor } from '../types/edits.js'
import { applyEdits } from '../types/edits.js'
import type { ValueType } from '../types/value-type.js'
import { caveatOf } from './caveat.js'
import type { Documents } from './documents.js'
import { jsonValueType, locate, referencesIn, registrationOfDocument, withLocalReferences } from './documents.js'
import { isValid, shownToAjv, withExactKeywords } from './exact.js'

const require = createRequire(import.meta.url)

/** Java and Python take needless escapes such as `\-`, which JavaScript refuses in its Unicode mode. */
function regExp(pattern: string, flags: string): RegExp {
  try {
    return new RegExp(pattern, flags)
  } catch {
    const inHex = (whole: string, sign: string): string =>
      /[ -/:-@[-`{-~]/.test(sign) ? `\\x${sign.charCodeAt(0).toString(16)}` : whole
    return new RegExp(pattern.replace(/\\(.)/g, inHex), /\\p\{/i.test(pattern) ? flags : '')
  }
}

const VALIDATOR_MODULES = [
  ['draft-04', 'ajv-draft-04'],
  ['2019-09', 'ajv/dist/2019.js'],
  ['2020-12', 'ajv/dist/2020.js'],
]

/** Formats are only annotations, as they are to Confluent's Python serializer and in the later drafts. */
function validatorFor(draft: string): Ajv {
  const from = VALIDATOR_MODULES.find(([name]) => draft.includes(name))?.[1] ?? 'ajv'
  const options = {
    strict: false,
    logger: false,
    validateFormats: false,
    ownProperties: true,
    code: { regExp },
    ignoreKeywordsWithRef: /draft-0[467]/.test(draft),
  }
  return withExactKeywords(new (require(from).default)(options))
}

function compiled(ajv: Ajv, { main, imported }: Documents): ValidateFunction {
  // One object for each text, so that a document which is reached twice does not clash with its own `$id`.
  const parsed = new Map<string, Fields>()
  const inOneDraft = (text: string): Fields => {
    const schema = parsed.get(text) ?? (shownToAjv(text)[0] as Fields)
    if (hasFields(schema)) Object.assign(schema, { $schema: undefined, $async: undefined })
    return parsed.set(text, schema).get(text) as Fields
  }
  const baseOf = (schema: Fields, address: string): string => String(schema[ajv.opts.schemaId] ?? address)
  const add = (name: string, base: string): void => {
    const address = ajv.opts.uriResolver.resolve(base, name)
    if (!Object.hasOwn(imported, name) || ajv.schemas[address] || ajv.refs[address]) return
    const isNew = !parsed.has(imported[name])
    const other = inOneDraft(imported[name])
    ajv.addSchema(other, address)
    if (isNew) for (const each of referencesIn(other)) add(each, baseOf(other, address))
  }
  const top = inOneDraft(main)
  for (const name of [...referencesIn(top), ...Object.keys(imported)]) add(name, baseOf(top, ''))
  return ajv.compile(top)
}

function complaintOf({ instancePath, params, message }: ErrorObject): string {
  const extra = params.additionalProperty ?? params.unevaluatedProperty
  if (params.missingProperty !== undefined) return `${instancePath}${formatPath([params.missingProperty])} is missing`
  return extra === undefined
    ? `${instancePath || 'the value'} ${message}`
    : `${instancePath}${formatPath([extra])} is not in the schema`
}

function nodeFor(value: unknown): Fields {
  if (value === null) return {}
  if (Array.isArray(value)) return { type: 'array' }
  if (hasFields(value))
    return {
      type: 'object',
      properties: Object.fromEntries(Object.entries(value).map(([name, field]) => [name, nodeFor(field)])),
    }
  if (typeof value === 'string' || typeof value === 'boolean') return { type: typeof value }
  return { type: isWhole(value as Numeric) ? 'integer' : 'number' }
}

interface Property {
  node: unknown
  isRequired: boolean
  opened?: Map<string, Property>
}

export class JsonSchema implements FramedSchema {
  readonly flaw = undefined
  readonly caveat: string | undefined
  readonly registration: Registration
  private readonly definition: Fields
  readonly typeName: string | undefined
  private readonly others: Map<string, Fields>
  private readonly validate: ValidateFunction

  /** Throws if it is not a valid schema. */
  constructor(
    private readonly documents: Documents,
    readonly origin: Schema['origin'],
    registration?: Registration,
  ) {
    const { main, imported } = documents
    this.definition = parseJson(main) as Fields
    this.caveat = caveatOf(documents)
    this.others = new Map(Object.entries(imported).map(([name, text]) => [name, parseJson(text) as Fields]))
    this.registration = registration ?? registrationOfDocument(main, imported)
    this.typeName = typeof this.definition.title === 'string' ? this.definition.title : undefined
    const ajv = validatorFor(String(this.definition.$schema))
    // Later drafts ignore draft 4's `id` keyword, which the library refuses.
    if (!String(this.definition.$schema).includes('draft-04')) ajv.removeKeyword('id')
    this.validate = compiled(ajv, documents)
  }

  static fromFile(written: string, path: string): JsonSchema {
    return new JsonSchema(withLocalReferences(written, path), 'declared')
  }

  get text(): string {
    return JSON_SCHEMA_MARK + JSON.stringify(this.documents)
  }

  get valueType(): ValueType {
    return jsonValueType(this.definition, this.definition, this.others)
  }

  get fieldNames(): string[] | undefined {
    const { properties } = locate(this.definition, this.definition, this.others).node
    return hasFields(properties) ? Object.keys(properties) : undefined
  }

  /** An input is checked only against a schema that the pipeline declares. */
  decode(bytes: Buffer, start: number, end: number): unknown {
    const value = decodeJson(bytes, start, end)
    const fault = this.origin === 'declared' ? this.faultIn(stringifyJson(value)) : undefined
    if (fault) throw new BadData(`source.schema cannot read the record: ${fault}`, 'some records break source.schema')
    return value
  }

  decodeFramed(bytes: Buffer, start: number, end: number): unknown {
    return this.decode(bytes, start, end)
  }

  encode(value: unknown, out: ByteWriter): void {
    out.text(this.check(value))
  }

  encodeFramed(value: unknown, out: ByteWriter): void {
    this.encode(value, out)
  }

  /** Gives the value's JSON. */
  check(value: unknown): string {
    const json = stringifyJson(value)
    const fault = this.faultIn(json)
    if (fault) throw new BadData(`the result breaks its schema: ${fault}`)
    return json
  }

  fieldSchema(name: string): JsonSchema | undefined {
    const { $schema, definitions, $defs } = this.definition
    const record = this.recordIn(getField(this.recordIn(this.definition), ['properties', name]))
    return record && this.derived({ $schema, definitions, $defs, ...record })
  }

  edited(edits: Edit[], { retypes }: EditOptions): JsonSchema {
    const open = (property: Property): Map<string, Property> | undefined => {
      const record = this.recordIn(property.node)
      const required = Array.isArray(record?.required) ? record.required : []
      property.opened ??=
        record &&
        new Map(
          Object.entries(record.properties ?? {}).map(([name, node]) => [
            name,
            { node, isRequired: required.includes(name) },
          ]),
        )
      return property.opened
    }
    const close = ({ node, opened }: Property): unknown => {
      if (!opened) return node
      const required = [...opened].filter(([, each]) => each.isRequired).map(([name]) => name)
      const properties = Object.fromEntries([...opened].map(([name, each]) => [name, close(each)]))
      const record = this.recordIn(node)
      const edited = { ...record, properties, required: required.length > 0 ? required : undefined }
      return locate(node, this.definition, this.others).node === record ? edited : { anyOf: [{ type: 'null' }, edited] }
    }
    const top: Property = { node: this.definition, isRequired: true }
    const fields = open(top)
    if (!fields) throw new Error('it is not a record')
    const editor: Editor<Property> = {
      open,
      fieldFor: value => ({ node: nodeFor(value), isRequired: false }),
      masked: ({ isRequired }) => ({ node: { type: ['string', 'null'] }, isRequired }),
    }
    applyEdits(fields, edits, editor, retypes)
    const { $schema, definitions, $defs } = this.definition
    return this.derived({ $schema, definitions, $defs, ...(close(top) as Fields) })
  }

  /** The object that a part describes, if it is not null. */
  private recordIn(part: unknown): Fields | undefined {
    const { node } = locate(part, this.definition, this.others)
    if (node.properties || [node.type].flat().includes('object')) return node
    const branches = [node.oneOf ?? node.anyOf ?? []].flat().filter(each => getField(each, ['type']) !== 'null')
    return branches.length === 1 ? this.recordIn(branches[0]) : undefined
  }

  private derived(definition: Fields): JsonSchema {
    const main = stringifyJson(definition)
    return new JsonSchema({ ...this.documents, main }, 'input', { ...this.registration, schema: main })
  }

  /** Checks the JSON that will be written, so that bytes, dates and exact numbers count as a reader will see them. */
  private faultIn(json: string): string | undefined {
    if (isValid(this.validate, json)) return undefined
    const errors = this.validate.errors as ErrorObject[]
    return complaintOf(
      errors.reduce((deepest, error) => (error.instancePath.length > deepest.instancePath.length ? error : deepest)),
    )
  }
}
