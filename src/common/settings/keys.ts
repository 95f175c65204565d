/** For putting the pipeline file's schema together from the keys that each format and kind of step brings. */

import { z } from 'zod'

export const whole = (least: number, most = 2 ** 31 - 1) => z.number().int().min(least).max(most)

export const expression = z.string().min(1)

/** An Avro schema in place, or the path of a file with a schema. */
export const schemaOrPath = z.union([z.string(), z.array(z.unknown()), z.record(z.string(), z.unknown())])

/** One type with the keys of every member of a union. */
export type Merged<Union> = (Union extends unknown ? (each: Union) => void : never) extends (all: infer All) => void
  ? { [Key in keyof All]: All[Key] }
  : never

export const mergeKeys = (shapes: z.ZodRawShape[]): unknown => Object.assign({}, ...shapes)
