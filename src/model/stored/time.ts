/** How times and watermarks are stored: with offsets and in checkpoints, in internal topics, and in a stage's state. */

import type { Codec, StoredNames } from '../../common/codec.js'
import { objectCodec, recordCodec } from '../../common/codec.js'
import type { Broadcast, CollectedReports, Report } from '../reports.js'
import type { InputWatermark, InputWatermarks, Stamp, TaskTime, Upstream } from '../time.js'
import { NEVER } from '../time.js'

export const stampCodec = objectCodec<Stamp>({ time: 'time', watermark: 'watermark', order: 'order' })

const input = objectCodec<InputWatermark>({
  watermark: 'watermark',
  greatestTime: 'latest',
  lastRecordRun: 'gave',
  quietMs: 'quietMs',
  floor: 'floor',
  nextFloor: 'seen',
  earliestResult: 'earliestResult',
  emptyAt: 'emptyAt',
  endedRun: 'ended',
  exhaustedRun: 'excused',
  slowestPartition: 'holder',
  endOffset: 'end',
})

const INPUTS: StoredNames<InputWatermarks> = {
  byName: ['all', recordCodec(input)],
  advancedFrom: 'base',
  advancedTo: 'advanced',
}

const UPSTREAM = { lastRecordRun: 'gave', earliestResult: 'earliestResult', emptyAt: 'emptyAt' }

const taskTime = objectCodec<Omit<TaskTime, 'isReplay'>>({
  version: 'version',
  inputs: ['inputs', objectCodec(INPUTS)],
  upstream: ['upstream', objectCodec<Upstream>({ ...UPSTREAM, offset: 'offset' })],
  watermark: 'watermark',
  slowestPartition: 'holder',
  isIdle: 'isIdle',
  outputWatermark: 'passed',
  combineAfter: 'wholeUntil',
  greatestTime: 'latest',
  run: 'run',
  atEnd: 'atEnd',
  completedRun: 'finishedRun',
  endingRun: 'ending',
  endedRun: 'ended',
  closedAt: 'closedAt',
  closedBeyond: 'closedBeyond',
  tasks: 'tasks',
  topology: 'topology',
  dueCount: 'fired',
  entries: 'entries',
  parked: 'parked',
})

/** An earlier release that takes a task over does sums with `sent`, so that field must be a number. */
export const taskTimeCodec: Codec<TaskTime> = {
  encode: time => ({ ...(taskTime.encode(time) as object), sent: NEVER }),
  decode: taskTime.decode,
}

const STANDING = {
  run: 'run',
  watermark: 'watermark',
  greatestTime: 'latest',
  slowestPartition: 'holder',
  isIdle: 'isIdle',
  hasEnded: 'hasEnded',
  ...UPSTREAM,
}

const sender: Codec<Report['from'], [string, number, number, number]> = {
  encode: ({ stage, side, partition, tasks }) => [stage, side, partition, tasks],
  decode: ([stage, side, partition, tasks]) => ({ stage, side, partition, tasks }),
}

export const reportCodec = objectCodec<Report>({
  from: ['from', sender],
  ...STANDING,
  quietMs: 'quietMs',
  isExhausted: 'isExcused',
})

export const broadcastCodec = objectCodec<Broadcast>({ ...STANDING, offset: 'offset' })

export const collectedReportsCodec = objectCodec<CollectedReports>({
  ...INPUTS,
  edges: 'sides',
  lastBroadcast: ['last', broadcastCodec],
})
