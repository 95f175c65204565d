import { type AnyNode, type Expression as Node, parse } from 'acorn'
import { ancestor, full } from 'acorn-walk'
import { messageOf } from '../../common/errors.js'
import type { KeyPath, SettingsSource } from '../../common/settings/source.js'
import { suggest } from '../../common/text/suggest.js'

export interface Expression {
  code: string
  /** Undefined if the fields that the expression uses cannot be told from its text. */
  fields: (readonly string[])[] | undefined
}

const IN_SCOPE = ['value', 'key', 'headers', 'origin', 'reject', 'Decimal']

/** Ways to reach the value without naming it. */
const INDIRECT = new Set(['eval', 'arguments'])

function staticName(node: AnyNode, child: AnyNode): string | undefined {
  if (node.type !== 'MemberExpression' || node.object !== child) return undefined
  if (!node.computed) return node.property.type === 'Identifier' ? node.property.name : undefined
  return node.property.type === 'Literal' ? String(node.property.value) : undefined
}

function calleeOf(node: AnyNode): AnyNode | undefined {
  if (node.type === 'CallExpression') return node.callee
  return node.type === 'TaggedTemplateExpression' ? node.tag : undefined
}

/** The path that one mention of `value` leads to. A method gets the whole of the field that it is called on. */
function pathOf(ancestors: AnyNode[]): string[] {
  const path: string[] = []
  let depth = ancestors.length - 1
  for (let name = staticName(ancestors[depth - 1], ancestors[depth]); name !== undefined; ) {
    // An inherited member, such as `toString`, may use the whole object.
    if (name in Object.prototype) return path
    path.push(name)
    depth--
    name = staticName(ancestors[depth - 1], ancestors[depth])
  }
  if (ancestors[depth - 1].type === 'ChainExpression') depth--
  return calleeOf(ancestors[depth - 1]) === ancestors[depth] ? path.slice(0, -1) : path
}

function fieldsOf(tree: AnyNode): string[][] | undefined {
  const paths: string[][] = []
  ancestor(tree, {
    Identifier(node, _state, ancestors) {
      if (node.name === 'value') paths.push(pathOf(ancestors as AnyNode[]))
      else if (INDIRECT.has(node.name)) paths.push([])
    },
  })
  return paths.some(path => path.length === 0) ? undefined : paths
}

/** The first name that an expression uses but that is not defined. */
function unknownName(tree: AnyNode, scope: string[]): string | undefined {
  const declared = new Set<string>()
  const used: string[] = []
  full(tree, (node, _state, type) => {
    if (node.type === 'Identifier' && type === 'VariablePattern') declared.add(node.name)
    else if (node.type === 'Identifier') used.push(node.name)
  })
  return used.find(name => !declared.has(name) && !scope.includes(name) && !INDIRECT.has(name) && !(name in globalThis))
}

/** `scope` lists the names that the expression may use. The first is the one whose fields it usually reads. */
export function compileExpression(file: SettingsSource, at: KeyPath, code: string, scope = IN_SCOPE): Expression {
  try {
    const { body } = parse(`'use strict';(${code}\n)`, { ecmaVersion: 2023 })
    const root: Node | undefined =
      body.length === 2 && body[1].type === 'ExpressionStatement' ? body[1].expression : undefined
    if (!root) throw new Error('expected one expression')
    if (root.type === 'AssignmentExpression') throw new Error('"=" assigns. To compare, write "==="')
    const unknown = unknownName(body[1], scope)
    if (unknown)
      file.report(
        at,
        `"${unknown}" is not defined. A field is written ${scope[0]}.${unknown}. ${suggest(unknown, scope)}`,
      )
    return { code, fields: fieldsOf(body[1]) }
  } catch (error) {
    file.report(at, `not a JavaScript expression: ${messageOf(error).replace(/ \(\d+:\d+\)$/, '')}`)
    return { code, fields: undefined }
  }
}
