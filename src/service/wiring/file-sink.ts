import { dirname } from 'node:path'
import type { Plan } from '../../config/plan/plan.js'
import type { Checkpoint } from '../../connectors/files/checkpoint.js'
import { FileSink } from '../../connectors/files/sink.js'
import { formatNamed, formatOfFile } from '../../formats/kinds.js'

export function fileSinkOf({ sinks, settings }: Plan, checkpoint: Checkpoint): FileSink {
  const directories = [...sinks, settings.deadLetter].flatMap(each =>
    each.directory ? [[each.directory, each] as const] : [],
  )
  // An earlier run may have left a file of another format, or in a directory that is no longer a sink's.
  return new FileSink(checkpoint, new Map(directories), ({ path, folder }) => {
    const { finishFile } = formatNamed(formatOfFile(path) ?? '')
    const { compression = 'none' } = sinks.find(each => each.directory === dirname(path)) ?? sinks.at(0) ?? {}
    return finishFile && ((from, to) => finishFile(from, to, { compression, inFolders: folder?.fields ?? [] }))
  })
}
