import { parseJson } from '../../formats/json/parse.js'
import { eachRecord } from '../../formats/reading/unpack.js'
import type { Chunk } from '../../model/chunk.js'
import type { ListedRecord } from '../../model/listed-record.js'
import { placeOf } from '../../model/origin.js'
import type { Failure } from '../../model/piece.js'
import { listedOf } from '../topics/newest.js'
import type { DryRun } from './dry-run.js'
import type { Move } from './scripted-source.js'

export interface Result {
  sink: string
  /** Set if the result's sink has `topicFrom`. */
  topic?: string
  key: string | null
  headers: [string, string | null][]
  value: unknown
}

/** What happened in a dry run. `record` counts inputs from 1, and is undefined for an aggregate. */
export interface Preview {
  /** Where each input came from, and its value if that was decoded. */
  inputs: { place: string; value?: unknown }[]
  steps: { step: string; record: number | undefined; value: unknown; before: unknown }[]
  results: (Result & { record: number | undefined })[]
  failures: (Failure & { record: number | undefined })[]
}

/** The chunk as a list of records, whose offsets count the dry run's inputs from `first`. */
function renumbered(chunk: Chunk, first: number): Chunk & { framing: { records: ListedRecord[] } } {
  const records = Array.from(eachRecord(chunk), (raw, index) => ({ ...listedOf(raw), offset: first + index }))
  return {
    ...chunk,
    bytes: Buffer.alloc(0),
    framing: { kind: 'list', records },
    from: first,
    to: first + records.length,
  }
}

export async function previewOf(dryRun: DryRun, given: Move[]): Promise<Preview> {
  const preview: Preview = { inputs: [], steps: [], results: [], failures: [] }
  const moves = given.map(move => {
    if (!('input' in move)) return move
    const chunk = renumbered(move, preview.inputs.length)
    for (const record of chunk.framing.records) preview.inputs.push({ place: placeOf(record) })
    return chunk
  })
  for (const event of await dryRun.run(moves)) {
    const record = event.offset === undefined ? undefined : event.offset + 1
    if (event.kind === 'failure') preview.failures.push({ ...event.failure, record })
    else if (event.kind === 'input') preview.inputs[event.offset as number].value = parseJson(event.value)
    else if (event.kind === 'output')
      preview.results.push({
        record,
        sink: event.sink,
        ...(event.topic && { topic: event.topic }),
        key: event.key,
        headers: event.headers,
        value: parseJson(event.value),
      })
    else
      preview.steps.push({
        step: event.step,
        record,
        value: parseJson(event.value),
        before: event.before === undefined ? undefined : parseJson(event.before),
      })
  }
  return preview
}
