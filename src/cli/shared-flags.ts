/** The flags that several commands have. */

import { parseEnv } from 'node:util'
import type { Command } from 'commander'
import { Invalid } from '../common/errors.js'
import type { DebuggerAddress } from '../common/host/debugger.js'
import { readText } from '../common/host/paths.js'

const DEFAULT_PORT = 9229

export interface DebugFlags {
  inspect?: boolean
  inspectWait?: boolean
  inspectPort?: string
}

/** Adds `--env-file`. A variable that is already set keeps its value. If two files set a variable, the later file wins. */
export function withEnvFile(command: Command): Command {
  return command
    .option('--env-file <file>', 'take environment variables from this file', (path, earlier: string[] = []) => [
      ...earlier,
      path,
    ])
    .hook('preAction', () => {
      for (const path of (command.opts().envFile ?? []).toReversed())
        for (const [name, value] of Object.entries(parseEnv(readText(path)))) process.env[name] ??= value
    })
}

export const withDebugger = (command: Command): Command =>
  command
    .option('--inspect', 'let a debugger attach to your steps, with no batch timeout')
    .option('--inspect-wait', 'the same, and wait for it before starting')
    .option('--inspect-port <[host:]port>', `where to listen for it (default: 127.0.0.1:${DEFAULT_PORT})`)

/** Translates Node's own spellings, such as `--inspect=9230` and `--inspect-brk`, into our flags. */
export const withDebugFlagsSplit = (argv: string[]): string[] =>
  argv.flatMap(argument => {
    const [flag, waits, port] = /^--inspect(-wait|-brk)?(?:=(.+))?$/.exec(argument) ?? []
    return flag ? [waits ? '--inspect-wait' : '--inspect', ...(port ? ['--inspect-port', port] : [])] : argument
  })

/** A command that `isBrief` always waits, or it would be over before a debugger could attach. */
export function debuggerIn(
  { inspect, inspectWait, inspectPort }: DebugFlags,
  isBrief: boolean,
): DebuggerAddress | undefined {
  if (!inspect && !inspectWait) return undefined
  const [, host = '127.0.0.1', port] = /^(?:(.+):)?(\d{1,5})$/.exec(inspectPort ?? String(DEFAULT_PORT)) ?? []
  if (!(Number(port) < 65_536)) throw new Invalid('the debugger’s address must be a port, or host:port')
  return { host, port: Number(port), waits: isBrief || inspectWait === true }
}

export async function awaitDebugger(flags: DebugFlags): Promise<void> {
  const address = debuggerIn(flags, true)
  if (address) (await import('../common/host/debugger.js')).listenForDebugger(address)
}
