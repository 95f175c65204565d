import dns from 'node:dns'
import type { LookupFunction } from 'node:net'

/**
 * The addresses behind one broker's host name. Node moves on from one that takes no connection, but not from one that
 * takes it and then says nothing, as a load balancer with nothing behind it does.
 */
export class HostAddresses {
  private all: string[] = []
  /** In the order in which they last failed. */
  private failures: string[] = []

  /** Puts the addresses that have failed last. */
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

  /** Whether another address is worth trying at once if this one fails. Each is given up in this way only once. */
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
