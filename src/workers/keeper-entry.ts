/** The thread that writes the store. */

import { parentPort, workerData } from 'node:worker_threads'
import type { Plan } from '../compile/plan.js'
import { toErrorData } from '../model/errors.js'
import { Store } from '../state/store.js'
import { DatasetWriter } from './dataset-writer.js'
import type { Writers } from './keeper.js'
import { TableWriter } from './table-writer.js'

const { plan, scratch } = workerData as { plan: Plan; scratch: string }
const store = new Store(scratch)
const [tables, datasets] = [new TableWriter(plan, store), new DatasetWriter(plan, store)]

parentPort?.on('message', async ({ id, method, args }: { id: number; method: keyof Writers; args: unknown[] }) => {
  const writer = (method in tables ? tables : datasets) as unknown as Writers
  try {
    parentPort?.postMessage({ id, result: await (writer[method] as (...args: unknown[]) => unknown)(...args) })
  } catch (error) {
    parentPort?.postMessage({ id, error: toErrorData(error) })
  }
})
