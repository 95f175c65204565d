/** Connects the steps of the main line, of the other sources and of the branches into one graph. */

import type { SettingsSource } from '../../common/settings/source.js'
import { suggest } from '../../common/text/suggest.js'
import { SOURCE_STEP } from '../../model/piece.js'
import type { StepPlan } from '../../steps/contract/kind.js'
import type { Edge, Graph, GraphNode, StepNode } from '../plan/graph.js'
import { followsMerge, stepNodesOf, stepsBefore } from '../plan/graph.js'
import type { Lines } from './steps.js'

/** The end of a stream, or of as much of a line as has been connected. */
type Tail = Pick<Edge, 'from' | 'entersBranch'>

const edgeFrom = (tail: Tail, side = 0): Edge => ({ ...tail, side, carries: 'events' })

/** The names of the branches among some steps, at any depth. */
const branchNamesIn = (steps: StepPlan[]): string[] =>
  steps.flatMap(({ branch }) =>
    branch ? [...(branch.stream ? [branch.stream] : []), ...branchNamesIn(branch.steps)] : [],
  )

class GraphBuilder {
  private readonly nodes: GraphNode[] = []
  /** The streams that have names. A stream is `open` while its own steps are being connected, so reading it then is a cycle. */
  private readonly streams = new Map<string, Tail | 'open'>()
  /** The ends of the branches and of the other sources that nothing has read so far. */
  private readonly unread = new Set<Tail>()

  constructor(
    private readonly file: SettingsSource,
    private readonly lines: Lines,
  ) {}

  build(): Graph {
    const { lines, nodes, unread, file } = this
    const main = this.connect(lines.main, this.addSource(SOURCE_STEP))
    for (const name of lines.sources.keys()) if (!this.streams.has(name)) this.connectSource(name)
    for (const [name, steps] of lines.sources)
      if (unread.has(this.streams.get(name) as Tail) && steps.at(-1)?.sink === undefined)
        file.report(
          ['sources', name],
          'nothing reads it. Name it in a "merge" or in a join’s "with", or end its steps with "to".',
        )
    return { nodes, toSinks: [...unread, main].map(tail => edgeFrom(tail)) }
  }

  private addSource(name: string): Tail {
    const id = this.nodes.length
    this.nodes.push({ kind: 'source', id, name })
    return { from: id, entersBranch: false }
  }

  private connectSource(name: string): void {
    this.connectStream(name, this.lines.sources.get(name) as StepPlan[], this.addSource(name))
  }

  private connectStream(name: string | undefined, steps: StepPlan[], start: Tail): void {
    if (name !== undefined) this.streams.set(name, 'open')
    const tail = this.connect(steps, start)
    if (name !== undefined) this.streams.set(name, tail)
    this.unread.add(tail)
  }

  private connect(steps: StepPlan[], start: Tail): Tail {
    let tail = start
    for (const { branch, ...step } of steps) {
      const other = step.reads && this.read(step.reads)
      const id = this.nodes.length
      this.nodes.push({
        kind: 'step',
        id,
        step,
        inputs: [edgeFrom(tail), ...(other ? [edgeFrom(other, step.reads?.side)] : [])],
      })
      if (branch)
        this.connectStream(this.streamNameOf(step, branch.stream), branch.steps, { from: id, entersBranch: true })
      tail = { from: id, entersBranch: false }
    }
    return tail
  }

  private streamNameOf({ where }: StepPlan, name: string | undefined): string | undefined {
    if (name === undefined || !this.lines.sources.has(name)) return name
    this.file.problems.push({ where, message: `"${name}" is the name of a source. Give the branch another.` })
    return undefined
  }

  /** A source is connected when it is first needed, so that its nodes come before the step that reads it. */
  private read({ stream, where }: NonNullable<StepPlan['reads']>): Tail | undefined {
    const { streams, lines } = this
    for (const [name, steps] of lines.sources)
      if (!streams.has(name) && (name === stream || branchNamesIn(steps).includes(stream))) this.connectSource(name)
    const tail = streams.get(stream)
    if (typeof tail === 'object') this.unread.delete(tail)
    else this.file.problems.push({ where, message: this.whyUnreadable(stream) })
    return typeof tail === 'object' ? tail : undefined
  }

  private whyUnreadable(stream: string): string {
    const { main, sources } = this.lines
    const names = [...sources.keys(), ...branchNamesIn([main, ...sources.values()].flat())]
    if (this.streams.has(stream))
      return `the records of "${stream}" would come from this step’s own results, which makes a cycle`
    if (names.includes(stream))
      return `the branch "${stream}" comes after this step. A step can read only an earlier branch, so that the records never go round in a cycle.`
    if (stream === SOURCE_STEP)
      return `the main line cannot be read by name. To read it twice, make a copy of it first, as with "{ name: copy, branch: [] }".`
    return `there is no "${stream}" under sources, and no branch has that name. ${suggest(stream, names)}`
  }
}

/** What the graph allows, but its stages could not do. */
function checkNode(file: SettingsSource, graph: Graph, node: StepNode): void {
  const { where, groups, timers, retry } = node.step
  const updating = groups?.makesResults && stepsBefore(graph, node).find(step => step.groups?.emitsUpdates)
  if (updating)
    file.problems.push({
      where,
      message: `would count each update of "${updating.name}" as a record of its own. Set that step’s emit to final.`,
    })
  if ((timers || retry) && followsMerge(graph, node))
    file.problems.push({ where, message: `has ${timers ? 'timers' : 'retry'}, but ${NO_STATE_AFTER_MERGE}` })
}

export const NO_STATE_AFTER_MERGE =
  'it comes after a merge, which moves no record, so the records of one key may be in several tasks. Put a repartition step between the merge and it.'

export function buildGraph(file: SettingsSource, lines: Lines): Graph {
  const graph = new GraphBuilder(file, lines).build()
  for (const node of stepNodesOf(graph)) checkNode(file, graph, node)
  return graph
}
