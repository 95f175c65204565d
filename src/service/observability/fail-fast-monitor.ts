import { Outage } from '../../common/errors.js'
import type { Piece } from '../../model/piece.js'
import { Monitor } from './monitor.js'

/** For dry runs and commands that a person waits for: the first outage ends them. */
export class FailFastMonitor extends Monitor {
  readonly abandoned = new AbortController()
  onPiece: (piece: Piece) => void = () => {}

  /** No dead letters are logged, since these commands write none. */
  protected override readonly deadLetterLog = undefined

  override trouble(_subject: string, reason: string, cause?: string): void {
    this.abandoned.abort(new Outage(cause ? `${reason}: ${cause}` : reason))
  }

  override committed(pieces: Piece[]): void {
    super.committed(pieces)
    for (const piece of pieces) this.onPiece(piece)
  }
}
