/** The thread that writes the store. */

import { parentPort, workerData } from 'node:worker_threads'
import { toErrorData } from '../../../common/errors.js'
import type { Plan } from '../../../config/plan/plan.js'
import { LmdbStore } from '../lmdb-store.js'
import { Manifest } from '../manifest.js'
import type { StorePlace } from '../store-files.js'
import { type Writers, writersOf } from './writers.js'

const { plan, scratch, layout } = workerData as { plan: Plan; scratch: StorePlace; layout?: string }
const store = new LmdbStore(scratch)
if (layout !== undefined) store.manifest = new Manifest(scratch.directory, layout)
const call = writersOf(plan, store)

parentPort?.on('message', ({ id, method, args }: { id: number; method: keyof Writers; args: unknown[] }) => {
  call(method, args).then(
    result => parentPort?.postMessage({ id, result }),
    error => parentPort?.postMessage({ id, error: toErrorData(error) }),
  )
})
