/**
 * Tracks each topic's current id. Ids have no order, but no broker's view goes back in time. So a broker that has
 * reported one id and then reports another proves that the first id is gone for good. Any other broker may be ahead or
 * behind.
 */
export class TopicIds {
  /** `witnesses` are the brokers that have given the id. */
  private readonly current = new Map<string, { id: string; witnesses: Set<string> }>()
  private readonly retired = new Set<string>()

  /** The last id that was accepted, even if the topic has been deleted since. */
  of(topic: string): string | undefined {
    return this.current.get(topic)?.id
  }

  /** The brokers to ask before `teller`'s new id is accepted. The known id stands while any of them still reports it. */
  witnessesAgainst(topic: string, id: string, teller: string): string[] {
    const known = this.current.get(topic)
    return !known || known.id === id || known.witnesses.has(teller) || this.retired.has(id) ? [] : [...known.witnesses]
  }

  /** Accepts the id that a broker reports, unless that id is known to be gone. */
  accept(topic: string, id: string, teller: string): boolean {
    if (this.retired.has(id)) return false
    const known = this.current.get(topic)
    if (known?.id === id) known.witnesses.add(teller)
    else {
      if (known?.witnesses.has(teller)) this.retired.add(known.id)
      this.current.set(topic, { id, witnesses: new Set([teller]) })
    }
    return true
  }
}
