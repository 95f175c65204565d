import { eachRecord } from '../engine/unpack.js'
import { parseJson } from '../formats/json/parse.js'
import { type Chunk, placeOf } from '../model/chunk.js'
import type { Failure } from '../model/piece.js'
import type { Trial } from './trial.js'

export interface Result {
  sink: string
  key: string | null
  headers: [string, string | null][]
  value: unknown
}

/** What happened in a trial. `record` counts inputs from 1, and is undefined for an aggregate. */
export interface Story {
  /** Where each input came from, and its value if it had one that decoded. */
  inputs: { place: string; value?: unknown }[]
  steps: { step: string; record: number | undefined; value: unknown; before: unknown }[]
  results: (Result & { record: number | undefined })[]
  failures: (Failure & { record: number | undefined })[]
}

export async function tell(trial: Trial, chunks: Chunk[]): Promise<Story> {
  const story: Story = { inputs: [], steps: [], results: [], failures: [] }
  for (const chunk of chunks) {
    const numbers = new Map<number | undefined, number>()
    for (const raw of eachRecord(chunk)) numbers.set(raw.offset, story.inputs.push({ place: placeOf(raw) }))
    for (const event of await trial.run(chunk)) {
      const record = numbers.get(event.offset)
      if (event.kind === 'failure') story.failures.push({ ...event.failure, record })
      else if (event.kind === 'input') story.inputs[(record as number) - 1].value = parseJson(event.value)
      else if (event.kind === 'output')
        story.results.push({
          record,
          sink: event.sink,
          key: event.key,
          headers: event.headers,
          value: parseJson(event.value),
        })
      else
        story.steps.push({
          step: event.step,
          record,
          value: parseJson(event.value),
          before: event.before === undefined ? undefined : parseJson(event.before),
        })
    }
  }
  return story
}
