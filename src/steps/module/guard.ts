import { type Fields, formatPath, hasFields, setOwn } from '../../api/fields.js'

/**
 * Shows a transformer only the fields that it declared. It guards whole values as well as partial ones, so that a stray
 * fails in the same way on either path, and never just reads undefined.
 */
export class Guard implements ProxyHandler<Fields> {
  /** For each declared name: the guard of what lies below it, or null if all of it was declared. */
  private readonly below = new Map<string | symbol, Guard | null>()

  /** `strayed` must throw. */
  constructor(
    readonly paths: (readonly string[])[],
    private readonly strayed: (what: string) => never,
    private readonly at: readonly string[] = [],
  ) {
    for (const name of new Set(paths.map(path => path[0]))) {
      const rests = paths.filter(path => path[0] === name).map(path => path.slice(1))
      this.below.set(name, rests.some(rest => rest.length === 0) ? null : new Guard(rests, strayed, [...at, name]))
    }
  }

  wrap(value: unknown): unknown {
    return hasFields(value) ? new Proxy(value, this) : value
  }

  get(target: Fields, name: string | symbol): unknown {
    const inner = this.below.get(name)
    if (inner === null) return target[name as string]
    if (inner) return inner.wrap(target[name as string])
    // The language itself asks for these, as when a promise resolves to the value.
    if (typeof name === 'symbol' || name === 'then' || name === 'toJSON' || name in Object.prototype)
      return Reflect.get(Object.prototype, name)
    return this.stray('read', name)
  }

  set(target: Fields, name: string | symbol, value: unknown): boolean {
    this.checkWrite(target, name)
    setOwn(target, name as string, value)
    return true
  }

  defineProperty(target: Fields, name: string | symbol, descriptor: PropertyDescriptor): boolean {
    this.checkWrite(target, name)
    return Reflect.defineProperty(target, name, descriptor)
  }

  deleteProperty(target: Fields, name: string | symbol): boolean {
    if (this.below.get(name) !== null) this.stray('removed', name)
    return Reflect.deleteProperty(target, name)
  }

  has(target: Fields, name: string | symbol): boolean {
    return this.below.has(name) ? name in target : this.stray('looked for', name)
  }

  getOwnPropertyDescriptor(target: Fields, name: string | symbol): PropertyDescriptor | undefined {
    if (!this.below.has(name)) this.stray('looked for', name)
    const descriptor = Reflect.getOwnPropertyDescriptor(target, name)
    return descriptor && { ...descriptor, value: this.get(target, name) }
  }

  ownKeys(): never {
    return this.strayed(`listed or copied all of ${formatPath(this.at) || 'the value'}`)
  }

  /** An object above a declared field may be made where there is none, but not replaced. */
  private checkWrite(target: Fields, name: string | symbol): void {
    const inner = this.below.get(name)
    if (inner === undefined || (inner && hasFields(target[name as string]))) this.stray('wrote', name)
  }

  private stray(verb: string, name: string | symbol): never {
    return this.strayed(`${verb} ${formatPath([...this.at, String(name)])}`)
  }
}
