/** Makes a valid graph of a scenario's steps, however they have been drawn or shrunk, and works out the stages of each step. */

export const GROUPING = ['window', 'join', 'dedupe', 'repartition']
const KEEP_STATE = ['timers', 'retry', 'count']

/**
 * Gives the main line's `steps`; the `sources` that it reads, each with its own steps; `all` the steps; the streams that are
 * `read`; and the `forked` stages, in which a record can take several ways. Each step says if it `hasOrder`: whether its records
 * are still those of one source. The order of other records with the same time is not promised.
 */
export function graphOf({ steps, sourceSteps = {} }) {
  const graph = { sources: {}, all: [], read: new Set(), forked: new Set() }
  const streams = new Map()
  const startOf = stage => ({ stages: [stage], isMerged: false, hasOrder: true })

  function streamOf(name) {
    if (!streams.has(name) && sourceSteps[name]) {
      const [own, end] = line(sourceSteps[name], startOf(name))
      graph.sources[name] = own
      streams.set(name, end)
    }
    const stream = streams.get(name)
    if (stream && graph.read.has(name)) for (const stage of stream.stages) graph.forked.add(stage)
    graph.read.add(name)
    return stream
  }

  function after(step, before, other) {
    const hasOrder = before.hasOrder && !other && !['window', 'timers'].includes(step.kind)
    if (GROUPING.includes(step.kind)) return { ...startOf(step.name), hasOrder }
    return {
      stages: [...before.stages, ...(other?.stages ?? [])],
      isMerged: before.isMerged || other !== undefined,
      hasOrder,
    }
  }

  function line(given, start) {
    let [own, now] = [[], start]
    for (const each of given) {
      const other = each.with && streamOf(each.with)
      if ((each.with && !other) || (now.isMerged && KEEP_STATE.includes(each.kind))) continue
      const step = { ...each, hasOrder: now.hasOrder, stages: now.stages }
      graph.all.push(step)
      own.push(step)
      if (step.kind === 'branch') {
        const [inner, end] = line(step.steps, now)
        step.steps = inner
        streams.set(step.name, end)
        for (const stage of now.stages) graph.forked.add(stage)
      } else now = after(step, now, other)
    }
    return [own, now]
  }

  return { ...graph, steps: line(steps, startOf('source'))[0] }
}
