/** Not an Error: rejecting is routine, and a stack trace would cost more than the record. */
export class Rejection {
  constructor(readonly reason: string) {}
}

/** Makes the record in hand a dead letter, with this reason. For use inside a chain or an expression. */
export function reject(reason: string): never {
  throw new Rejection(String(reason))
}
