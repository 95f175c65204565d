import { createReadStream, createWriteStream, statSync } from 'node:fs'
import { mkdir, mkdtemp, rm, symlink } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { basename, join, resolve } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { Fatal, Invalid, pathFault } from '../common/errors.js'
import { plural } from '../common/text/numbers.js'
import { printable } from '../common/text/printable.js'
import { loadPlan } from '../config/compile/compile.js'
import { YamlFile } from '../config/yaml-file.js'
import { rangesOf } from '../connectors/kafka/fetching/scan.js'
import { FORMATS, formatOfFile } from '../formats/kinds.js'
import { eachRecord } from '../formats/reading/unpack.js'
import { placeOf } from '../model/origin.js'
import { createLogger } from '../service/observability/log.js'
import { startPlan } from '../service/run/start.js'
import { ownDeadLetter, waitingDeadLetters } from '../tools/replay/dead-letters.js'
import { sendingPlan } from '../tools/topics/sending.js'
import { EXIT, print } from './exit.js'
import { refuseDirectory, withCluster } from './with-cluster.js'

const SHOWN_FAILURES = 20

interface Flags {
  key?: string
  format?: string
  topic?: string
}

/** Puts the file at the path `data`, or else standard input, into a new directory as its only file. */
async function place(data: string | undefined, directory: string, stopping: AbortSignal): Promise<void> {
  const path = join(directory, data === undefined ? 'input' : basename(data).replace(/^[.~]/, '_'))
  await mkdir(directory)
  if (data === undefined && process.stdin.isTTY) process.stderr.write('Type one record a line, and end with Ctrl-D.\n')
  try {
    if (data !== undefined && statSync(data).isFile()) await symlink(resolve(data), path)
    else
      await pipeline(data === undefined ? process.stdin : createReadStream(data), createWriteStream(path), {
        signal: stopping,
      })
  } catch (error) {
    throw new Invalid(`cannot read ${data ?? 'standard input'}: ${pathFault(error)}`)
  }
}

export async function send(
  path: string,
  given: string | undefined,
  flags: Flags,
  stopping: AbortSignal,
): Promise<number> {
  const data = given === '-' ? undefined : given
  const own = await loadPlan(new YamlFile(path))
  refuseDirectory(own.settings.source, 'the source')
  const isPlain = ['text', 'bytes', 'xml'].includes(own.reading.format)
  const format = flags.format ?? formatOfFile(data ?? '') ?? (isPlain ? own.reading.format : 'json')
  const readable = FORMATS.filter(kind => kind.extensions.length > 0).map(kind => kind.name)
  if (!readable.includes(format)) throw new Invalid(`--format must be one of: ${readable.join(', ')}`)
  const scratch = await mkdtemp(join(tmpdir(), 'millrace-send-'))
  try {
    const plan = await withCluster(own, stopping, async ({ plan: matched, cluster }) => {
      const plan = await sendingPlan(matched, { ...flags, format, scratch })
      await rangesOf(cluster, [plan.sinks[0].topic as string], 'earliest', 'latest')
      return plan
    })
    await place(data, join(scratch, 'in'), stopping)
    const { monitor, done } = startPlan(plan, createLogger(undefined, true, 'warn'), stopping, { serves: false })
    const { outcome, totals } = await done.finally(() =>
      print(`Sent ${plural(monitor.runTotals.totals.out, 'record')} to ${plan.sinks[0].topic}.`),
    )
    let shown = 0
    for await (const chunk of totals.deadLetters > 0 ? waitingDeadLetters(plan, undefined, monitor, stopping) : []) {
      for (const raw of eachRecord(chunk)) {
        const letter = shown++ < SHOWN_FAILURES ? ownDeadLetter(raw, plan, monitor) : undefined
        if (letter) process.stderr.write(`${printable(`${placeOf(letter)}: ${letter.reason}`)}\n`)
      }
    }
    if (totals.deadLetters > 0) throw new Fatal(`${plural(totals.deadLetters, 'record')} could not be sent`)
    return outcome === 'finished' ? EXIT.ok : EXIT.failed
  } finally {
    await rm(scratch, { recursive: true, force: true })
  }
}
