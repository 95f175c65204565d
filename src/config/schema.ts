/** The one definition of the pipeline file. Validation, types, the JSON Schema and the reference all come from it. */

import { z } from 'zod'
import { fieldPath } from '../api/define.js'
import { messageOf } from '../common/errors.js'
import { MAX_TOPIC_LENGTH } from '../common/limits.js'
import { kafka, schemaRegistry, service } from '../common/settings/connections.js'
import { expression, schemaOrPath, whole } from '../common/settings/keys.js'
import { duration } from '../common/time/duration.js'
import { timePattern } from '../common/time/written/pattern.js'
import { zoneName } from '../common/time/zone.js'
import { MAX_PARTITION_COLUMNS } from '../formats/hive.js'
import { SUBJECT_STRATEGIES } from '../formats/kind.js'
import { FORMATS, READING_KEYS, WRITING_KEYS } from '../formats/kinds.js'
import { stepSchema } from '../steps/kinds.js'

const nameOfUpTo = (most: number) =>
  z
    .string()
    .regex(/^[\w.-]+$/, 'use letters, digits, ".", "_" and "-" only')
    .refine(text => text.length <= most, {
      error: ({ input }) => `has ${String(input).length} characters, and the most is ${most}`,
    })
const name = nameOfUpTo(200)
const topicName = nameOfUpTo(MAX_TOPIC_LENGTH)
const path = z.string().min(1)
const pattern = z
  .string()
  .min(1)
  .superRefine((text, context) => {
    try {
      new RegExp(text)
    } catch (error) {
      context.addIssue({
        code: 'custom',
        message: `not a regular expression: ${messageOf(error).split(': ').at(-1)}. For any characters, write ".*".`,
      })
    }
  })
const keyFormat = z.enum(FORMATS.filter(kind => kind.suitsKeys).map(kind => kind.name))

const ISO_TIME = /^\d{4}-\d\d-\d\d(T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d))?$/
export const isTime = (text: string): boolean =>
  ISO_TIME.test(text) &&
  Date.parse(text) >= 0 &&
  new Date(text.slice(0, 10)).toISOString().startsWith(text.slice(0, 10))
export const TIME_EXAMPLE = 'an ISO time with a zone, such as 2024-01-31T08:00:00Z'
const timeOr = (...words: string[]) =>
  z.string().refine(text => words.includes(text) || isTime(text), `expected ${words.join(', ')} or ${TIME_EXAMPLE}`)

const framing = z.enum(['confluent', 'none']).optional()
const subjectStrategy = z.enum(SUBJECT_STRATEGIES).default('topic')

const reading = {
  encoding: z
    .string()
    .optional()
    .describe('The files’ character encoding, such as `windows-1252`. Unicode encodings are detected automatically.'),
  schema: schemaOrPath
    .optional()
    .describe('A reader schema, or the types of CSV columns. Write it inline, or give the path of a schema file.'),
  message: z.string().optional().describe('The message of a `.proto` file. Default: its first.'),
  framing: framing.describe('`none` reads Avro or Protobuf by `schema`, with no registry. Default: `confluent`.'),
  ...READING_KEYS,
}

const time = z.strictObject({
  field: fieldPath
    .optional()
    .describe(
      'The field that holds the event time. Default: the Kafka record’s timestamp. Required for a directory source.',
    ),
  unit: z
    .enum(['s', 'ms', 'us', 'ns'])
    .default('ms')
    .describe('The unit of `field` when it is a number (a Unix timestamp).'),
  format: z
    .union([timePattern, z.array(timePattern).min(1)])
    .optional()
    .describe(
      'How `field` is written, such as `dd/MM/yyyy HH:mm` or `%d/%m/%Y %H:%M`, or a list of these. Default: a number, or any text that has only one meaning.',
    ),
  zone: zoneName.default('UTC').describe('The time zone of text that names no offset or zone.'),
  grace: duration(0).default('10s').describe('How far out of order a partition’s records may be.'),
  maxAhead: duration(0)
    .default('1h')
    .describe('A record whose event time is further in the future than this becomes a dead letter.'),
  idleAfter: duration(1)
    .default('30s')
    .describe('A partition with no new records for this long is idle, and no longer holds back the watermark.'),
  whenIdle: z
    .enum(['wait', 'advance'])
    .default('wait')
    .describe(
      'What the watermark does when all partitions are idle: `wait` for new records, or `advance` with the wall clock.',
    ),
  atEnd: z
    .enum(['close', 'keep'])
    .default('close')
    .describe(
      'When a bounded run ends, `close` closes open windows and joins and emits their results. `keep` saves them for the next run.',
    ),
  late: z
    .enum(['deadLetter', 'drop'])
    .default('deadLetter')
    .describe('What becomes of a late record. It is counted either way.'),
})

export type TimeSettings = z.infer<typeof time>
export const DEFAULT_TIME: TimeSettings = time.parse({})

const source = z.strictObject({
  topics: z.array(topicName).min(1).optional().describe('The topics to read.'),
  topicPattern: pattern
    .optional()
    .describe(
      'Instead of `topics`: a regular expression that must match the whole topic name. New topics are picked up automatically.',
    ),
  directory: path.optional().describe('The directory to read.'),
  pattern: z.string().min(1).default('*').describe('A glob for its files. `**` goes into subdirectories.'),
  watch: z.boolean().default(false).describe('Keep reading new and growing files.'),
  settleMs: whole(0)
    .default(2000)
    .describe(
      'With `watch`, how long a file must be unchanged before it is treated as complete, so that a last row with no line break is read.',
    ),
  checkpoint: path.optional().describe('The checkpoint file. Default: hidden in the sink’s directory.'),
  format: z
    .string()
    .default('json')
    .describe(`${FORMATS.map(kind => `\`${kind.name}\`, `).join('')}or a module’s path.`),
  keyFormat: keyFormat.default('bytes').describe('How keys are decoded.'),
  keySchema: schemaOrPath.optional().describe('As `schema`, for keys.'),
  keyMessage: z.string().optional().describe('As `message`, for keys.'),
  start: timeOr('earliest', 'latest')
    .default('earliest')
    .describe(
      'Where to start when the consumer group has no committed offset, like `auto.offset.reset`: `earliest`, `latest` or an ISO time.',
    ),
  end: timeOr('latest')
    .optional()
    .describe(
      'Where to stop reading and exit: `latest`, or an ISO time (exclusive). By default, the pipeline keeps running.',
    ),
  group: name.optional().describe('The consumer group. Default: the pipeline’s name.'),
  tombstones: z
    .enum(['pass', 'drop', 'transform'])
    .optional()
    .describe(
      'What to do with tombstones (null values). By default, they skip the steps and go to the sink. If the pipeline uses `set-key`, groups by key, has several sinks or writes to a directory, they are rejected until you set this.',
    ),
  onMissingOffset: z
    .enum(['fail', 'earliest'])
    .default('fail')
    .describe('What to do when retention has removed the next record.'),
  time: time.optional().describe('Event time, for windows, joins, `dedupe` and timers.'),
  ...reading,
})

const rolling = {
  rollBytes: whole(1)
    .default(128 * 1024 * 1024)
    .describe('Roll over to a new output file at about this size.'),
  rollMs: whole(0).default(5000).describe('Roll over to a new output file at about this age.'),
}

const sink = z.strictObject({
  topic: topicName.optional().describe('The topic to write.'),
  topicFrom: expression.optional().describe('In place of `topic`: an expression that names each result’s topic.'),
  topicPattern: pattern.optional().describe('A regular expression for the whole names that `topicFrom` may give.'),
  directory: path.optional().describe('The directory to write.'),
  partitionBy: z
    .record(z.string().regex(/^[A-Za-z]\w{0,99}$/, 'use a letter, and then letters, digits and "_"'), expression)
    .refine(all => Object.keys(all).length <= MAX_PARTITION_COLUMNS, `give up to ${MAX_PARTITION_COLUMNS} names`)
    .optional()
    .describe(
      'Names and expressions, such as `{ country: value.country }`. Each result goes into `name=value` folders, in this order.',
    ),
  format: z.string().optional().describe('As `source.format`. Default: the source’s; JSON Lines in a directory.'),
  keyFormat: keyFormat.optional().describe('Default: the source’s.'),
  compression: z
    .enum(['none', 'gzip', 'snappy', 'lz4', 'zstd'])
    .default('none')
    .describe('For topics, and for Avro and Parquet files.'),
  schema: schemaOrPath
    .optional()
    .describe('The schema that results must fit. Default: the last `outputSchema`, or the input’s.'),
  message: z.string().optional().describe('The message of a `.proto` file. Default: its first.'),
  keySchema: schemaOrPath.optional().describe('For keys that need a schema. Default: the input key’s.'),
  keyMessage: z.string().optional().describe('As `message`, for keys.'),
  framing: framing.describe('`none` writes with no schema id and no registry. Default: the source’s, in its format.'),
  subject: z.string().optional().describe('The registry subject for values. Default: by `subjectStrategy`.'),
  subjectStrategy: subjectStrategy.describe(
    'The subject name strategy for values: `TOPIC-value` (TopicNameStrategy), the type’s full name (RecordNameStrategy), or `TOPIC-` and that name (TopicRecordNameStrategy).',
  ),
  keySubjectStrategy: subjectStrategy.describe('The same for keys, with `TOPIC-key`.'),
  useLatest: z.boolean().default(false).describe('Write values with the subject’s latest schema, and register none.'),
  register: z
    .boolean()
    .default(true)
    .describe(
      'Register new schemas automatically, like `auto.register.schemas`. With `false`, the subject must already have the schema.',
    ),
  ...WRITING_KEYS,
  ...rolling,
})

const deadLetter = z.strictObject({
  topic: topicName.optional().describe('The topic for dead letters. It must not be compacted.'),
  directory: path.optional().describe('The directory for dead letters.'),
  stopAfter: whole(1)
    .default(1000)
    .describe('Stop a partition after this many failures in a row in one step or encoder.'),
  countDecodeFailures: z.boolean().default(false).describe('Apply `stopAfter` to records that do not decode, too.'),
  ...rolling,
})

const dataset = z.strictObject({
  file: path.optional().describe('A file, read once at the start.'),
  key: fieldPath.optional().describe('The field that keys a file’s rows.'),
  topic: topicName.optional().describe('A compacted topic, loaded and then followed.'),
  kafka: kafka.optional().describe('The topic’s cluster, if not the pipeline’s.'),
  format: z.string().optional().describe('As `source.format`. Default: the file’s extension, or `json`.'),
  keyFormat: keyFormat.default('bytes').describe('How the topic’s keys are decoded. `bytes` reads them as UTF-8 text.'),
  keySchema: schemaOrPath.optional().describe('As `schema`, for the topic’s keys.'),
  keyMessage: z.string().optional().describe('As `message`, for the topic’s keys.'),
  ...reading,
})

export const pipelineSchema = z.strictObject({
  name: name.describe('The default group id. It labels metrics and logs.'),
  description: z.string().optional().describe('Shown on the status page.'),
  kafka: kafka.prefault({}).describe('The cluster.'),
  schemaRegistry: schemaRegistry.optional().describe('Needed for Avro, Protobuf and JSON Schema on topics.'),
  source: source.describe('The input: `topics`, a `topicPattern` or a `directory`.'),
  sources: z
    .record(
      name,
      source.extend({
        steps: z
          .array(stepSchema)
          .default([])
          .describe('The source’s own steps, which run before a merge or a join reads it.'),
      }),
    )
    .default({})
    .describe(
      'More inputs, by name, for merges and joins. Each is of the same kind as `source`, and ends when it does.',
    ),
  steps: z.array(stepSchema).default([]).describe('Run in order. Each has exactly one kind.'),
  sink: sink
    .optional()
    .describe(
      'The default output: a `topic` or a `directory`. Leave it out only if the last step writes the results itself, as to a database.',
    ),
  sinks: z.record(name, sink).default({}).describe('More outputs, by name.'),
  deadLetter: deadLetter.describe('Where failed records go: a `topic` or a `directory`.'),
  dependencies: z.array(path).default([]).describe('Modules that code can import by base name. Wildcards work.'),
  datasets: z
    .record(name, dataset)
    .default({})
    .describe('Read-only lookup tables, by name, loaded from a file or a compacted topic.'),
  tables: z
    .record(
      name,
      z
        .strictObject({
          topic: topicName
            .optional()
            .describe('Its compacted changelog. Default: `GROUP.TABLE.changelog`, which `run` creates.'),
          ttl: duration(1).optional().describe('Forgets an entry this long after its last write, by the wall clock.'),
          step: z
            .string()
            .optional()
            .describe('A step that uses it. Needed only if the code does not show which stage it belongs to.'),
        })
        .nullable(),
    )
    .default({})
    .describe('Key-value state stores, by name. Their changes are committed atomically with the results.'),
  services: z.record(name, service).default({}).describe('HTTP services, by name.'),
  workers: whole(1, 256).optional().describe('Worker threads. Default: the cores that the process may use.'),
  resources: z
    .strictObject({
      memoryMb: whole(128)
        .optional()
        .describe('The whole process’s limit. Workers are replaced before it is reached. Default: the container’s.'),
      workerMemoryMb: whole(32)
        .optional()
        .describe('Each worker’s heap limit. Default: 512, or less to fit a container.'),
      fetchBudgetMb: whole(1)
        .optional()
        .describe('Memory for buffered input and output, in MB. Default: 8 per worker, and at least 16.'),
      stateDirectory: path
        .optional()
        .describe(
          'The directory of the local state store. If set, state loaded from topics is kept across restarts. Default: the system’s temporary directory.',
        ),
    })
    .prefault({})
    .describe('Memory and disk.'),
  batch: z
    .strictObject({
      maxRecords: whole(1).default(1000).describe('The most records that a step sees at once.'),
      timeoutMs: whole(1).default(30_000).describe('How long one batch may take.'),
      spread: z
        .boolean()
        .optional()
        .describe(
          'Process batches of the same partition in parallel, on several workers. Default: on for a directory source with no tables or event time.',
        ),
    })
    .prefault({})
    .describe('Micro-batches.'),
  commitIntervalMs: whole(0)
    .default(100)
    .describe('The longest time that a transaction collects results before it is committed.'),
  http: z
    .strictObject({
      port: whole(0, 65_535).optional().describe('0 picks a free port. Default: 9464, or a free one if that is taken.'),
      host: z.string().optional().describe('The address to listen on. Default: all.'),
    })
    .prefault({})
    .describe('Metrics, probes and the status page.'),
})

export const workflowSchema = z.strictObject({
  name: name.describe('Seen as `context.workflow.name`.'),
  description: z.string().optional().describe('For readers of the file.'),
  workflow: z
    .array(
      z.strictObject({
        name: name.describe('The node’s name.'),
        pipeline: path.describe('A bounded pipeline’s file.'),
        after: z.array(z.string()).default([]).describe('The nodes that must finish first.'),
      }),
    )
    .min(1)
    .describe('The nodes.'),
})

export type Settings = z.infer<typeof pipelineSchema>
/** A pipeline file's contents, as an object. */
export type PipelineSettings = z.input<typeof pipelineSchema>
export type SourceSettings = Settings['source']
export type SinkSettings = z.infer<typeof sink>

export type ReadingSettings = Pick<Settings['source'], keyof typeof reading | 'format'> &
  Partial<Pick<Settings['source'], 'keyFormat' | 'keySchema' | 'keyMessage'>>
