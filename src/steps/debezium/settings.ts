import { z } from 'zod'

/** Users see this as a built-in transformer. Unlike the others it is not a module, since it needs the record's schema. */
export const UNWRAP = 'debezium-unwrap'

export const unwrapParams = z.strictObject({ deletes: z.enum(['tombstone', 'drop', 'mark']).default('tombstone') })

export type Deletes = z.infer<typeof unwrapParams>['deletes']
