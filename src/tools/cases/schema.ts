import { z } from 'zod'
import { duration } from '../../common/time/duration.js'
import { isTime, TIME_EXAMPLE } from '../../config/schema.js'

const values = z.array(z.unknown())
const byKey = z.record(z.string(), z.record(z.string(), z.unknown()))

const time = z.union([z.number(), z.string().refine(isTime, `expected milliseconds, or ${TIME_EXAMPLE}`)])

const record = z.strictObject({
  key: z.unknown().optional().describe('Text, or a value for `source.keyFormat`.'),
  value: z.unknown().optional().describe('The value as steps see it. `null` is a tombstone.'),
  raw: z.string().optional().describe('In place of `value`: text for the source’s format to decode.'),
  headers: z.record(z.string(), z.string().nullable()).optional().describe('By name.'),
  timestamp: time.optional().describe('In milliseconds, or as an ISO time. Default: 0.'),
  topic: z.string().optional().describe('The topic in its `origin`. Default: its source’s first.'),
  source: z.string().optional().describe('One of the pipeline’s `sources`. Default: its main source.'),
  wait: duration(0)
    .optional()
    .describe(
      'In place of a record: moves the wall clock on by this much. No source is ever idle in a case, so event time does not advance.',
    ),
  watermark: time.optional().describe('In place of a record: moves every source’s watermark on to this time.'),
})

const reply = z.strictObject({
  status: z.number().int().min(200).max(599).default(200).describe('The HTTP status.'),
  body: z.unknown().optional().describe('Text, or a value to send as JSON.'),
})

export const suppliesSchema = z.strictObject({
  params: z.unknown().optional().describe('For a transformer.'),
  input: values.optional().describe('Input values.'),
  records: z
    .array(record)
    .optional()
    .describe('Input with keys, headers or raw text, and moves of the clocks. It comes after `input`.'),
  datasets: byKey.optional().describe('Values by dataset and key, in place of the real ones.'),
  tables: byKey.optional().describe('Values by table and key, before the first record.'),
  services: z
    .record(z.string(), z.record(z.string(), reply))
    .optional()
    .describe('Replies by service and by path, or by `METHOD path`.'),
})

const expectation = z.strictObject({
  results: values.default([]).describe('The default sink’s values, in order.'),
  keys: z.array(z.string().nullable()).optional().describe('Their keys.'),
  topics: z.array(z.string()).optional().describe('Their topics, if the sink has `topicFrom`.'),
  sinks: z.record(z.string(), values).default({}).describe('Other sinks’ values.'),
  rejected: z
    .array(
      z.strictObject({
        record: z.number().int().optional().describe('The input’s number, from 1.'),
        code: z.string().default('rejected').describe('The dead letter’s code.'),
        reason: z.string().default('').describe('Part of its reason.'),
      }),
    )
    .default([])
    .describe('Every dead letter, in order.'),
  dropped: z
    .array(z.number().int())
    .optional()
    .describe('The numbers of the inputs that gave neither a result nor a dead letter.'),
  tables: byKey.optional().describe('All that these tables hold afterwards.'),
  error: z.string().optional().describe('Part of the message, if the steps must fail to start or meet an outage.'),
})

export const casesSchema = z.strictObject({
  pipeline: z
    .string()
    .optional()
    .describe('What is tested. Default: the pipeline or module with this file’s base name.'),
  transformer: z.string().optional().describe('A transformer to test alone.'),
  params: z.unknown().optional().describe('For cases that give none.'),
  env: z.record(z.string(), z.string()).default({}).describe('Environment variables for the pipeline file.'),
  cases: z
    .array(
      suppliesSchema.extend({
        name: z.string().describe('What the case shows.'),
        expect: expectation.describe('What must come of it.'),
      }),
    )
    .min(1)
    .describe('Each runs alone, from a fresh start.'),
})

export type Supplies = z.input<typeof suppliesSchema>
export type Expectation = z.infer<typeof expectation>
