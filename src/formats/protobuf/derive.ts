/** Edits a message in the text of its file, which otherwise stays as it is. */

import { createHash } from 'node:crypto'
import protobuf from 'protobufjs'
import { Decimal } from '../../api/decimal.js'
import { hasFields } from '../../api/fields.js'
import { isRoundedByDouble } from '../types/digits.js'
import type { Edit, Editor } from '../types/edits.js'
import { applyEdits, typicalItem } from '../types/edits.js'
import { findMessage, type MessageOutline } from './outline.js'
import { plainerOf } from './well-known.js'

interface Draft {
  /** The original field. The draft keeps that field's number if it stays in the same message. */
  was?: protobuf.Field
  /** A scalar's or a message's name, or else the fields of a message of its own. */
  type: string | Map<string, Draft>
  /** The message that this field's type is a copy of. */
  message?: protobuf.Type
  repeated?: boolean
  keyType?: string
}

const FIRST_NEW_NUMBER = 20_000
const NEW_NUMBERS = 240_000

function draftsOf(message: protobuf.Type): Map<string, Draft> {
  const fields = message.fieldsArray.filter(field => !field.declaringField)
  if (fields.some(field => field.delimited && !field.map)) throw new Error('it has a group')
  return new Map(
    fields.map(field => [
      field.name,
      {
        was: field,
        type: field.resolvedType?.fullName ?? field.type,
        message:
          field.resolvedType instanceof protobuf.Type && !plainerOf(field.resolvedType)
            ? field.resolvedType
            : undefined,
        repeated: field.repeated,
        keyType: field instanceof protobuf.MapField ? field.keyType : undefined,
      },
    ]),
  )
}

function fieldFor(value: unknown): Draft {
  if ([value].flat().some(each => each instanceof Decimal && isRoundedByDouble(each)))
    throw new Error('a constant has more digits than a double can hold')
  if (Array.isArray(value)) return { ...fieldFor(typicalItem(value)), repeated: true }
  if (hasFields(value)) return { type: new Map(Object.entries(value).map(([name, field]) => [name, fieldFor(field)])) }
  if (value === null || typeof value === 'string') return { type: 'string' }
  if (typeof value === 'boolean') return { type: 'bool' }
  return { type: typeof value === 'bigint' || Number.isInteger(value) ? 'int64' : 'double' }
}

const editor: Editor<Draft> = {
  open(draft) {
    if (draft.repeated || draft.keyType) return undefined
    if (typeof draft.type === 'string' && draft.message) draft.type = draftsOf(draft.message)
    return typeof draft.type === 'string' ? undefined : draft.type
  },
  fieldFor,
  masked: draft => (draft.type === 'string' && !draft.repeated && !draft.keyType ? draft : { type: 'string' }),
}

function fieldsWritten(message: protobuf.Type, texts: string[]): string {
  const found = findMessage(texts, message.fullName)
  return found?.outline.fields.map(([start, end]) => found.text.slice(start, end)).join('\n') ?? ''
}

/** A field's options as they were written, since a default tells readers what an unset field means. */
function optionsOf(field: protobuf.Field, name: string, written: string): string {
  const pattern = String.raw`\b${field.name}\s*=\s*${field.id}\s*(\[(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[^"';])*\])\s*;`
  const [, options] = new RegExp(pattern).exec(written) ?? []
  if (!options) return ''
  return ` ${name === field.name ? options : options.replace(/\bjson_name\s*=\s*("[^"]*"|'[^']*')/, `json_name = "${name}"`)}`
}

function syntaxOf(text: string): string {
  if (/^\s*edition\s*=/m.test(text)) return 'editions'
  return /\bsyntax\s*=\s*["']proto3/.test(text) ? 'proto3' : 'proto2'
}

/** A new field's number comes from its name, far above the others, so that it stays the same as the input gains fields. */
function print(
  drafts: Map<string, Draft>,
  original: protobuf.Type | undefined,
  syntax: string,
  texts: string[],
): string {
  const written = original ? fieldsWritten(original, texts) : ''
  const taken = new Set(original?.fieldsArray.map(field => field.id))
  const unused = new Set(taken)
  const oneofs = new Map<string, string[]>()
  const lines: string[] = []
  for (const [name, draft] of drafts) {
    if (!/^[A-Za-z_]\w*$/.test(name)) throw new Error(`"${name}" cannot be the name of a field`)
    const { was, type, repeated, keyType } = draft
    const kept = was?.parent === original ? was : undefined
    let number =
      kept?.id ?? FIRST_NEW_NUMBER + (createHash('sha256').update(name).digest().readUInt32BE() % NEW_NUMBERS)
    while (!kept && taken.has(number)) number++
    taken.add(number)
    unused.delete(number)
    let typeName = typeof type === 'string' ? type : `Edited_${name}`
    while (typeof type !== 'string' && (original?.get(typeName) || drafts.has(typeName))) typeName += '_'
    if (typeof type !== 'string') lines.push(`message ${typeName} {\n${print(type, draft.message, syntax, texts)}}`)
    const oneof = kept?.partOf && !kept.partOf.isProto3Optional ? kept.partOf.name : undefined
    const isOptional = syntax === 'proto2' || (syntax === 'proto3' && (kept ? kept.partOf : typeof type === 'string'))
    let label = ''
    if (repeated) label = 'repeated '
    else if (isOptional && !keyType && !oneof) label = kept?.required ? 'required ' : 'optional '
    const field = `${label}${keyType ? `map<${keyType}, ${typeName}>` : typeName} ${name} = ${number}${kept ? optionsOf(kept, name, written) : ''};`
    if (oneof) oneofs.set(oneof, [...(oneofs.get(oneof) ?? []), field])
    else lines.push(field)
  }
  for (const [name, fields] of oneofs) lines.push(`oneof ${name} { ${fields.join(' ')} }`)
  if (unused.size > 0) lines.push(`reserved ${[...unused].join(', ')};`)
  return lines.map(line => `  ${line}\n`).join('')
}

/** The first of the texts is the message's own file, and the rest are that file's imports. */
export function editedText(
  texts: string[],
  outline: MessageOutline,
  message: protobuf.Type,
  edits: Edit[],
  retypes: boolean,
): string {
  const [text] = texts
  const drafts = draftsOf(message)
  applyEdits(drafts, edits, editor, retypes)
  const withNew = `${text.slice(0, outline.end)}\n${print(drafts, message, syntaxOf(text), texts)}${text.slice(outline.end)}`
  return outline.fields.reduceRight(
    (rest, [start, end]) => rest.slice(0, start).trimEnd() + '\n'.concat(rest.slice(end).replace(/^ *\n/, '')),
    withNew,
  )
}
