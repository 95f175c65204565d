import { z } from 'zod'

/** A built-in transformer to its users. It is not a module like the others, since it needs the record's schema. */
export const UNWRAP = 'debezium-unwrap'

export const unwrapParams = z.strictObject({ deletes: z.enum(['tombstone', 'drop', 'mark']).default('tombstone') })

export type Deletes = z.infer<typeof unwrapParams>['deletes']
