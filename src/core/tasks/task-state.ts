/**
 * The life of a task. Only a `running` task is given input or ticks.
 *
 *     restoring ──▶ running ◀──▶ starting
 *                    │  ▲
 *                    │  └──────▶ waiting
 *                    ▼              │
 *                 stopped ◀─────────┘         any of these ──▶ closing ──▶ closed
 */
const MOVES = {
  /** The source has opened the task, and is loading the task's state. */
  restoring: ['running', 'closing'],
  running: ['starting', 'waiting', 'stopped', 'closing'],
  /** The task waits until a commit has counted this process's start on its partition. restarts.ts says why. */
  starting: ['running', 'closing'],
  /** A step has met an outage. The task runs again after a pause. */
  waiting: ['running', 'stopped', 'closing'],
  /** The task's circuit breaker has opened. The task keeps its partitions, and does nothing more in this session. */
  stopped: ['closing'],
  /** The task has dropped its unfinished work, and waits for its released pieces to commit. */
  closing: ['closed'],
  closed: [],
} as const

export type TaskState = keyof typeof MOVES

export function checkMove(from: TaskState, to: TaskState): void {
  if (from !== to && !(MOVES[from] as readonly TaskState[]).includes(to))
    throw new Error(`a task cannot go from ${from} to ${to}`)
}
