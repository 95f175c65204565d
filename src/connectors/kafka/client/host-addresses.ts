import dns from 'node:dns'
import type { LookupFunction } from 'node:net'

/**
 * The addresses behind one broker's host name. Node moves on from an address that refuses the connection, but not from
 * an address that accepts it and then says nothing, as a load balancer with nothing behind it does.
 */
export class HostAddresses {
  private all: string[] = []
  /** The addresses that have failed, in the order of their latest failures. */
  private failures: string[] = []

  /** A DNS look-up that sorts failed addresses to the end. */
  readonly lookup: LookupFunction = (host, options, callback) =>
    dns.lookup(host, options, (error, found, family) => {
      if (error || !Array.isArray(found)) return callback(error, found, family)
      this.all = found.map(each => each.address)
      this.failures = this.failures.filter(address => this.all.includes(address))
      const rank = ({ address }: dns.LookupAddress): number => this.failures.indexOf(address)
      callback(
        null,
        found.toSorted((a, b) => rank(a) - rank(b)),
      )
    })

  /** Whether another address is worth trying at once if this address fails. Each address is skipped in this way only once. */
  hasSpareFor(address: string): boolean {
    return !this.failures.includes(address) && this.all.some(each => each !== address && !this.failures.includes(each))
  }

  failed(address: string): void {
    this.worked(address)
    this.failures.push(address)
  }

  worked(address: string): void {
    this.failures = this.failures.filter(each => each !== address)
  }
}
