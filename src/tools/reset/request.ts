export interface ResetRequest {
  /** `current` leaves the positions where they are. A number is a time. */
  to: 'earliest' | 'latest' | 'current' | number
  keepsState: boolean
  /** Shows the planned moves, and throws unless the user agrees. `former` are the internal topics of removed steps and tables. */
  confirm(moves: Move[], former: string[]): Promise<void>
}

export type Move = [what: string, from: string, to: string]

export const STOP_FIRST = 'Stop the pipeline, reset it, and start it again.'
