/** Some serializers register a file as its descriptor, in base64. It is turned into text, so that there is one way to read. */

import descriptor from 'protobufjs/ext/descriptor.js'

interface Field {
  name: string
  number: number
  label: number
  type: number
  typeName: string
  defaultValue: string
  oneofIndex: number
  proto3Optional: boolean
  options: { packed?: boolean; features?: Features } | null
}

interface Features {
  fieldPresence?: number
  repeatedFieldEncoding?: number
  messageEncoding?: number
}

interface Enum {
  name: string
  value: { name: string; number: number }[]
}

interface Message {
  name: string
  field: Field[]
  nestedType: Message[]
  enumType: Enum[]
  oneofDecl: { name: string }[]
  extensionRange: { start: number; end: number }[]
  reservedRange: { start: number; end: number }[]
  options: { mapEntry?: boolean } | null
}

interface File {
  package: string
  syntax: string
  edition: number
  dependency: string[]
  publicDependency: number[]
  messageType: Message[]
  enumType: Enum[]
  options: { features?: Features } | null
}

const TYPES =
  ' double float int64 uint64 int32 fixed64 fixed32 bool string group message bytes uint32 enum sfixed32 sfixed64 sint32 sint64'.split(
    ' ',
  )
const [REQUIRED, REPEATED] = [2, 3]
const FIRST_EDITION = 1000

const featuresOf = (features: Features | undefined): string[] =>
  Object.entries({
    field_presence: ['', 'EXPLICIT', 'IMPLICIT', 'LEGACY_REQUIRED'][features?.fieldPresence ?? 0],
    repeated_field_encoding: ['', 'PACKED', 'EXPANDED'][features?.repeatedFieldEncoding ?? 0],
    message_encoding: ['', 'LENGTH_PREFIXED', 'DELIMITED'][features?.messageEncoding ?? 0],
  }).flatMap(([name, value]) => (value ? [`features.${name} = ${value}`] : []))

function printEnum({ name, value }: Enum): string {
  const hasAliases = new Set(value.map(each => each.number)).size < value.length
  return `enum ${name} { ${hasAliases ? 'option allow_alias = true; ' : ''}${value.map(each => `${each.name} = ${each.number};`).join(' ')} }`
}

function printBody(message: Message, syntax: string): string {
  const typeOf = (field: Field): string => field.typeName || TYPES[field.type]
  const nestedOf = (field: Field): Message | undefined =>
    message.nestedType.find(
      each =>
        field.typeName.endsWith(`.${message.name}.${each.name}`) &&
        (each.options?.mapEntry || TYPES[field.type] === 'group'),
    )
  const oneofOf = (field: Field): number =>
    Object.hasOwn(field, 'oneofIndex') && !field.proto3Optional ? field.oneofIndex : -1
  const labelOf = (field: Field): string => {
    if (field.label === REPEATED) return 'repeated '
    if (field.label === REQUIRED) return 'required '
    return field.proto3Optional || (syntax === 'proto2' && oneofOf(field) < 0) ? 'optional ' : ''
  }
  const printField = (field: Field): string => {
    const nested = nestedOf(field)
    if (nested?.options?.mapEntry) return `map<${nested.field.map(typeOf).join(', ')}> ${field.name} = ${field.number};`
    const label = labelOf(field)
    if (nested) return `${label}group ${nested.name} = ${field.number} {\n${printBody(nested, syntax)}\n}`
    const packed = field.options && Object.hasOwn(field.options, 'packed') ? [`packed = ${field.options.packed}`] : []
    const options = [...packed, ...featuresOf(field.options?.features)].join(', ')
    return `${label}${typeOf(field)} ${field.name} = ${field.number}${options && ` [${options}]`};`
  }
  // A nested type's index is its place among all nested types, hidden ones too. So they are written in that order, between fields.
  const due = [...message.nestedType]
  const upTo = (nested: Message | undefined): string[] =>
    due
      .splice(0, nested ? due.indexOf(nested) + 1 : due.length)
      .flatMap(each => (each === nested ? [] : printMessage(each, syntax)))
  const lines = message.field.flatMap(field => {
    const members = message.field.filter(other =>
      oneofOf(field) < 0 ? other === field : oneofOf(other) === oneofOf(field),
    )
    if (members[0] !== field) return []
    const before = members.flatMap(member => (nestedOf(member) ? upTo(nestedOf(member)) : []))
    const own = members.map(printField).join(' ')
    return [...before, oneofOf(field) < 0 ? own : `oneof ${message.oneofDecl[field.oneofIndex].name} { ${own} }`]
  })
  const ranges = (word: string, list: Message['reservedRange']): string[] =>
    list.map(({ start, end }) => `${word} ${start} to ${end - 1};`)
  return [
    ...lines,
    ...upTo(undefined),
    ...message.enumType.map(printEnum),
    ...ranges('reserved', message.reservedRange),
    ...ranges('extensions', message.extensionRange),
  ].join('\n')
}

const printMessage = (message: Message, syntax: string): string =>
  `message ${message.name} {\n${printBody(message, syntax)}\n}`

/** A registered file as text, whichever way it came. */
export function protoText(registered: string): string {
  if (!/^[A-Za-z\d+/]+=*$/.test(registered.trim())) return registered
  const file = descriptor.FileDescriptorProto.decode(Buffer.from(registered, 'base64')) as unknown as File
  const syntax = file.syntax || 'proto2'
  return [
    syntax === 'editions' ? `edition = "${2023 + file.edition - FIRST_EDITION}";` : `syntax = "${syntax}";`,
    ...(file.package ? [`package ${file.package};`] : []),
    ...file.dependency.map(
      (name, index) => `import ${file.publicDependency.includes(index) ? 'public ' : ''}${JSON.stringify(name)};`,
    ),
    ...featuresOf(file.options?.features).map(feature => `option ${feature};`),
    ...file.messageType.map(message => printMessage(message, syntax)),
    ...file.enumType.map(printEnum),
  ].join('\n')
}
