import type { Plan } from '../config/compile/plan.js'
import type { Rolling } from '../connectors/files/sink.js'
import { formatNamed, formatOfFile } from '../formats/kinds.js'

/** By output directory. A file is finished in the format that its name shows, since the sink's may have changed meanwhile. */
export function rollingOf({ sinks, settings }: Plan): Map<string, Rolling> {
  const results = sinks.map(sink => ({
    ...sink,
    finisherOf(path: string) {
      const { finishFile } = formatNamed(formatOfFile(path) ?? '')
      return finishFile && ((from: string, to: string) => finishFile(from, to, sink))
    },
  }))
  return new Map([...results, settings.deadLetter].flatMap(each => (each.directory ? [[each.directory, each]] : [])))
}
