import inspector from 'node:inspector'
import { Invalid } from '../errors.js'

export interface DebuggerAddress {
  host: string
  port: number
  /** Nothing runs until a debugger has attached. */
  waits: boolean
}

/** Lets a debugger attach to this thread. Node prints where. */
export function listenForDebugger({ host, port, waits }: DebuggerAddress): void {
  inspector.open(port, host)
  if (!inspector.url())
    throw new Invalid(`a debugger cannot be served on port ${port}. Choose another, as in --inspect=9230.`)
  if (waits) inspector.waitForDebugger()
}
