import { z } from 'zod'
import { pipelineSchema, workflowSchema } from './schema.js'

/** The JSON Schema for editors. It also allows `${NAME}` wherever a number, a boolean or a fixed word is needed. */
export function jsonSchema(): object {
  const schema = z.toJSONSchema(z.union([pipelineSchema, workflowSchema]), {
    io: 'input',
    target: 'draft-7',
    override({ jsonSchema: node, path }) {
      const isStrict = ['integer', 'boolean'].includes(String(node.type)) || node.enum || node.pattern || node.format
      if (!isStrict || path.at(-1) === 'propertyNames') return
      const { description: _description, default: _default, ...rule } = node
      for (const key of Object.keys(rule)) delete node[key]
      node.anyOf = [rule, { type: 'string', pattern: '\\$\\{' }]
    },
  })
  return { title: 'A Millrace pipeline or workflow', ...schema }
}
