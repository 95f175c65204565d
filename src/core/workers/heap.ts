import { setFlagsFromString } from 'node:v8'

/** V8's flags apply to every thread, so they are set only in a process that Millrace owns, before a worker starts. */
export function tuneHeaps(): void {
  // A batch's objects all outlive a collection that falls inside it. V8 would conclude that they are long-lived, and make
  // them in the old generation from then on, where they keep every record's strings alive. That costs a third of the rate.
  setFlagsFromString('--no-allocation-site-pretenuring')
  // V8 counts short-lived buffers against the main thread's small heap, and would collect all of it every few seconds. Those
  // pauses would be a quiet stream's longest delays. A worker's heap is still held to its limit.
  setFlagsFromString('--heap-growing-percent=200')
  // Every core has a worker already, so a collection that is shared out only waits for its helpers to get a turn.
  setFlagsFromString('--no-parallel-scavenge')
}
