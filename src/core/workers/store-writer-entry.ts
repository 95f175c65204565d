/** The thread that writes the store. */

import { parentPort, workerData } from 'node:worker_threads'
import { toErrorData } from '../../common/errors.js'
import type { Plan } from '../../config/compile/plan.js'
import { Seal } from '../state/seal.js'
import { Store } from '../state/store.js'
import { DatasetWriter } from './dataset-writer.js'
import type { Writers } from './store-writer.js'
import { TableWriter } from './table-writer.js'

const { plan, scratch, layout } = workerData as { plan: Plan; scratch: string; layout?: string }
const store = new Store(scratch)
if (layout !== undefined) store.seal = new Seal(scratch, layout)
const [tables, datasets] = [new TableWriter(plan, store), new DatasetWriter(plan, store)]

parentPort?.on('message', async ({ id, method, args }: { id: number; method: keyof Writers; args: unknown[] }) => {
  const writer = (method in tables ? tables : datasets) as unknown as Writers
  try {
    parentPort?.postMessage({ id, result: await (writer[method] as (...args: unknown[]) => unknown)(...args) })
  } catch (error) {
    parentPort?.postMessage({ id, error: toErrorData(error) })
  }
})
