/** What a checkpoint holds of a plan's stages, and how that is stored. */

import { listCodec, objectCodec, recordCodec } from '../../common/codec.js'
import type { StateDigests } from '../../config/plan/state-digests.js'
import type { Position } from '../../model/ports.js'
import { taskTimeCodec } from '../../model/stored/time.js'
import type { TaskTime } from '../../model/time.js'

/** The record batches that one commit has sent to one stage, from one offset up to another. */
export interface Segment {
  stage: string
  from: number
  to: number
}

/** Only a stage that reads no source has its position here. */
type StoredTask = { time?: TaskTime } & Partial<Omit<Position, 'input' | 'time'>>

export interface StoredStages {
  digests: StateDigests
  /** By the stage's name. */
  tasks: Record<string, StoredTask>
  segments: Segment[]
}

export const noStages = (): StoredStages => ({ digests: {}, tasks: {}, segments: [] })

const task = objectCodec<StoredTask>({
  next: 'next',
  failures: 'failures',
  starts: 'starts',
  time: ['time', taskTimeCodec],
})

export const storedStagesCodec = objectCodec<StoredStages>({
  digests: 'shape',
  tasks: ['tasks', recordCodec(task)],
  segments: ['segments', listCodec(objectCodec<Segment>({ stage: 'stage', from: 'from', to: 'to' }))],
})
