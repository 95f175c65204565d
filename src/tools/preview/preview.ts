import { type Chunk, placeOf } from '../../common/chunk.js'
import type { Failure } from '../../common/piece.js'
import { parseJson } from '../../formats/json/parse.js'
import { eachRecord } from '../../formats/unpack.js'
import type { DryRun } from './dry-run.js'

export interface Result {
  sink: string
  key: string | null
  headers: [string, string | null][]
  value: unknown
}

/** What happened in a dry run. `record` counts inputs from 1, and is undefined for an aggregate. */
export interface Preview {
  /** Where each input came from, and its value if it had one that decoded. */
  inputs: { place: string; value?: unknown }[]
  steps: { step: string; record: number | undefined; value: unknown; before: unknown }[]
  results: (Result & { record: number | undefined })[]
  failures: (Failure & { record: number | undefined })[]
}

export async function previewOf(dryRun: DryRun, chunks: Chunk[]): Promise<Preview> {
  const preview: Preview = { inputs: [], steps: [], results: [], failures: [] }
  for (const chunk of chunks) {
    const numbers = new Map<number | undefined, number>()
    for (const raw of eachRecord(chunk)) numbers.set(raw.offset, preview.inputs.push({ place: placeOf(raw) }))
    for (const event of await dryRun.run(chunk)) {
      const record = numbers.get(event.offset)
      if (event.kind === 'failure') preview.failures.push({ ...event.failure, record })
      else if (event.kind === 'input') preview.inputs[(record as number) - 1].value = parseJson(event.value)
      else if (event.kind === 'output')
        preview.results.push({
          record,
          sink: event.sink,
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
  }
  return preview
}
