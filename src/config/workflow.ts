import { hasFields } from '../api/fields.js'
import type { SettingsSource } from '../common/settings/source.js'
import { suggest } from '../common/text/suggest.js'
import { workflowSchema } from './schema.js'
import { validate } from './validate.js'

export interface WorkflowNode {
  name: string
  pipeline: string
  after: string[]
  /** The node's position in the file's list. */
  index: number
}

export const isWorkflow = (file: SettingsSource): boolean => hasFields(file.data) && 'workflow' in file.data

/** A workflow's nodes, sorted so that each comes after the nodes it depends on. Problems stay in `file.problems`. */
export function loadWorkflow(file: SettingsSource): { name: string; nodes: WorkflowNode[] } {
  const { name, workflow } = validate(file, workflowSchema, file.read())
  const listed = workflow.map((node, index) => ({ ...node, pipeline: file.resolve(node.pipeline), index }))
  const nodes: WorkflowNode[] = []
  const place = (node: WorkflowNode, trail: string[]): void => {
    if (nodes.includes(node)) return
    for (const [position, before] of node.after.entries()) {
      const at = ['workflow', node.index, 'after', position]
      const other = listed.find(each => each.name === before)
      if (!other)
        file.report(
          at,
          `no node named "${before}". ${suggest(
            before,
            listed.map(each => each.name),
          )}`,
        )
      else if (!trail.includes(before)) place(other, [...trail, before])
      else file.report(at, `these nodes form a cycle: ${[...trail.slice(trail.indexOf(before)), before].join(' → ')}`)
    }
    nodes.push(node)
  }
  for (const node of listed) {
    if (listed.find(each => each.name === node.name) !== node)
      file.report(['workflow', node.index, 'name'], 'is used twice')
    place(node, [node.name])
  }
  return { name, nodes }
}
