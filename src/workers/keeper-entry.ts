/** The thread that writes the store. */

import { parentPort, workerData } from 'node:worker_threads'
import type { Plan } from '../compile/plan.js'
import { toErrorData } from '../model/errors.js'
import { StoreWriter } from './store-writer.js'

const { plan, scratch } = workerData as { plan: Plan; scratch: string }
const writer = new StoreWriter(plan, scratch)

parentPort?.on('message', async ({ id, method, args }: { id: number; method: keyof StoreWriter; args: unknown[] }) => {
  try {
    parentPort?.postMessage({ id, result: await (writer[method] as (...args: unknown[]) => unknown)(...args) })
  } catch (error) {
    parentPort?.postMessage({ id, error: toErrorData(error) })
  }
})
