import type { Plan } from '../../../config/plan/plan.js'
import type { Store } from '../store.js'
import { DatasetWriter } from './dataset-writer.js'
import { TableWriter } from './table-writer.js'

/** The calls that write to the store. */
export type Writers = Pick<DatasetWriter, keyof DatasetWriter> & Pick<TableWriter, keyof TableWriter>

/** Returns a function that calls a method of `Writers` by its name. */
export function writersOf(plan: Plan, store: Store): (method: keyof Writers, args: unknown[]) => Promise<unknown> {
  const [tables, datasets] = [new TableWriter(plan, store), new DatasetWriter(plan, store)]
  return async (method, args) => {
    const writer = (method in tables ? tables : datasets) as unknown as Writers
    return (writer[method] as (...args: unknown[]) => unknown)(...args)
  }
}
