/** The child process that reads Parquet files, one at a time. It sends a block of rows each time that it is asked. */

import { returnBuffer } from '../../common/bytes/buffer-pool.js'
import { messageOf } from '../../common/errors.js'
import { serveParent } from '../../common/host/processes.js'
import type { Found } from '../reading/splitter.js'
import { readParquet } from './read.js'
import type { Answer, Request } from './reader-process.js'

serveParent()

let blocks: AsyncGenerator<Found>
let remarks: string[]

async function next(): Promise<Answer> {
  const { done, value } = await blocks.next()
  if (done) return { kind: 'end', remarks }
  const { rows, bytes, layout } = value
  return { kind: 'rows', table: rows.table, broken: rows.broken, bytes, layout }
}

process.on('message', async (request: Request) => {
  if (request.kind === 'open') blocks = readParquet(request, (remarks = []))
  const answer = await next().catch((error): Answer => ({ kind: 'unreadable', reason: messageOf(error) }))
  process.send?.(answer, () => answer.kind === 'rows' && returnBuffer(answer.bytes.buffer))
})
