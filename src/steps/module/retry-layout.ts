/** How the records that `retry` has parked are stored. A queue lies in the state of the step that parked its first record. */

import type { Codec } from '../../common/codec.js'
import { listCodec, objectCodec } from '../../common/codec.js'
import { packValue, unpackValue } from '../../formats/json/exact.js'
import type { Content } from '../../model/content.js'
import type { ListedRecord, RawHeader } from '../../model/listed-record.js'
import { contentCodec, recordSourceCodec } from '../../model/stored/content.js'
import { stampCodec } from '../../model/stored/time.js'
import type { Stamp } from '../../model/time.js'
import { asJson, collection, counter, KEY, PRESENT } from '../contract/state.js'

export interface Queue {
  /** The numbers of the queue's first record, and of the next record to be added. */
  first: number
  next: number
  /** When the first record is to be tried again. */
  at: number
  /** For the first record: how many times each step has thrown, and how many outages the record has met. */
  tries: Record<string, number>
  outages: number
}

export interface ParkedRecord {
  record: ListedRecord
  stamp: Stamp | undefined
  /** The task's output watermark may not pass this time while the record is parked. */
  hold: number
}

const queue = objectCodec<Queue>({ first: 'first', next: 'next', at: 'at', tries: 'tries', outages: 'outages' })

const record = objectCodec<Omit<ListedRecord, 'attempts' | 'broken'>>({
  offset: 'offset',
  source: ['source', recordSourceCodec],
  place: 'place',
  timestamp: 'timestamp',
  content: ['carried', contentCodec as Codec<Content>],
  key: 'key',
  value: 'value',
  headers: ['headers', listCodec(objectCodec<RawHeader>({ key: 'key', value: 'value' }))],
})

const parked = objectCodec<ParkedRecord>({ record: ['record', record], stamp: ['stamp', stampCodec], hold: 'hold' })

const packed: Codec<ParkedRecord, string> = {
  encode: value => packValue(parked.encode(value)),
  decode: text => parked.decode(unpackValue(text)),
}

export const RETRY_LAYOUT = {
  /** By the queue's name, which comes from its records' key. */
  queues: collection('q', [KEY.rest], asJson(queue)),
  /** By the queue's name and the record's number. */
  records: collection('r', [KEY.text, KEY.number], packed),
  /** The queues, by the time of their next try and their name. */
  nextTries: collection('a', [KEY.number, KEY.rest], PRESENT),
  /** The records, by their hold, their number and their queue's name. */
  holds: collection('h', [KEY.number, KEY.number, KEY.rest], PRESENT),
  parked: counter('c'),
}
