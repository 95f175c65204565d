import { createRequire } from 'node:module'
import { destination, type Logger, levels, pino, stdTimeFunctions } from 'pino'
import { Invalid } from '../../common/errors.js'
import { printable, printableJson } from '../../common/text/printable.js'

/** Logs go to standard error: as JSON, or readable on a terminal. `MILLRACE_LOG_FORMAT` overrides that. */
export const logsAreReadable = (): boolean =>
  (process.env.MILLRACE_LOG_FORMAT ?? (process.stderr.isTTY ? 'pretty' : 'json')) === 'pretty'

/** Erases a progress line, if one is showing. */
export const CLEAR_LINE = '\r\x1b[K'

export function createLogger(
  pipeline: string | undefined,
  readable = logsAreReadable(),
  defaultLevel = 'info',
): Logger {
  const level = process.env.MILLRACE_LOG_LEVEL ?? defaultLevel
  if (!(level in levels.values) && level !== 'silent')
    throw new Invalid(`MILLRACE_LOG_LEVEL must be one of: ${Object.keys(levels.values).join(', ')}, silent`)
  if (!readable)
    return pino(
      {
        level,
        base: { pipeline },
        hooks: { streamWrite: printableJson },
        timestamp: stdTimeFunctions.isoTime,
        formatters: { level: name => ({ level: name }) },
      },
      destination({ fd: 2, sync: true }),
    )
  const { prettyFactory }: typeof import('pino-pretty') = createRequire(import.meta.url)('pino-pretty')
  const format = prettyFactory({
    colorize: process.stderr.isTTY && !process.env.NO_COLOR,
    singleLine: true,
    translateTime: 'SYS:HH:MM:ss',
    messageFormat: (entry, key) => printable(String(entry[key])),
  })
  return pino(
    { level, base: {} },
    { write: line => process.stderr.write((process.stderr.isTTY ? CLEAR_LINE : '') + printableJson(format(line))) },
  )
}
