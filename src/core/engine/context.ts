import type { Context, Logger, Metrics, Service, Table } from '../../api/types.js'
import { messageOf } from '../../common/errors.js'
import { type CannedReply, cannedService, HttpService } from '../../common/network/http-service.js'
import { suggest } from '../../common/text/suggest.js'
import { sharedAbort } from '../../common/time/waiting.js'
import type { Plan } from '../../config/plan/plan.js'
import type { TablePlan } from '../../config/plan/stage.js'
import { lenientJson } from '../../formats/json/stringify.js'
import { languageOfText } from '../../formats/kinds.js'
import { tableStep, type UserMetric } from '../../model/piece.js'
import type { StepPlan } from '../../steps/contract/kind.js'
import type { StoredDataset } from '../state/datasets.js'
import type { Expiry } from '../state/expiry.js'
import type { Tables } from '../state/tables.js'
import { userTable } from '../state/user-table.js'
import type { Progress } from './job.js'

/** `fields` is JSON. */
export type Log = (level: keyof Logger, step: string, message: string, fields?: string) => void
export type CannedServices = Record<string, Record<string, CannedReply>>

export interface ContextDependencies {
  progress: Progress
  log: Log
  tables: Tables
  /** By table. */
  expiries: Map<string, Expiry>
  now(): number
  datasets: StoredDataset[]
  canned: CannedServices | undefined
}

export function addMetric(
  metrics: Map<string, UserMetric>,
  name: string,
  kind: UserMetric['kind'],
  value: number,
): void {
  const metric = metrics.get(name)
  if (!metric) metrics.set(name, { kind, values: [value] })
  else if (kind === 'histogram') metric.values.push(value)
  else metric.values[0] = kind === 'counter' ? metric.values[0] + value : value
}

function lookUp<T>(what: string, known: Map<string, T>): (name: string) => T {
  return name => {
    const found = known.get(name)
    if (found === undefined) throw new TypeError(`no ${what} named "${name}". ${suggest(String(name), known.keys())}`)
    return found
  }
}

/** Makes the steps' contexts. Whatever a transformer keeps from its context acts on the attempt that is running at the time. */
export class Contexts {
  /** What the running attempt has measured. */
  private metrics = new Map<string, UserMetric>()
  private madeAbort: AbortController | undefined
  private readonly kinds = new Map<string, UserMetric['kind']>()
  private readonly shared: Omit<Context, 'logger' | 'signal' | 'outputSchema' | 'table' | 'timers'>
  private readonly tables: Map<string, Table>

  constructor(
    private readonly plan: Plan,
    private readonly dependencies: ContextDependencies,
  ) {
    const { name, description, services } = plan.settings
    const { tables, expiries, datasets, canned, log, now } = dependencies
    this.tables = new Map(
      Object.keys(plan.settings.tables).map(each => [
        each,
        userTable(tables, each, expiries.get(each), text => log('warn', tableStep(each), text)),
      ]),
    )

    const serviceOf = (each: string): Service =>
      canned ? cannedService(each, canned[each] ?? {}) : new HttpService(each, services[each], () => this.abort.signal)
    this.shared = {
      pipeline: { name, description },
      workflow: plan.workflow,
      metrics: this.makeMetrics(),
      dataset: lookUp(
        'dataset',
        new Map(datasets.map(each => [each.name, { get: each.get.bind(each) }])),
      ) as Context['dataset'],
      now,
      service: lookUp('service', new Map(Object.keys(services).map(each => [each, this.counted(serviceOf(each))]))),
    }
  }

  /** All that has been measured since the last call. */
  takeMetrics(): Map<string, UserMetric> {
    const { metrics } = this
    this.metrics = new Map()
    return metrics
  }

  /** Aborts the signal that steps hold. */
  cancel(): void {
    this.abort.abort()
  }

  /** Gives each attempt a signal of its own, so that listeners do not pile up. */
  renew(): void {
    this.madeAbort = undefined
  }

  /** The controller is made only on demand, since making one costs more than a small batch does. */
  private get abort(): AbortController {
    return (this.madeAbort ??= sharedAbort())
  }

  contextFor(step: StepPlan, tables: TablePlan[]): Context {
    const anyTable = lookUp('table', this.tables)
    const own = new Set(tables.map(each => each.name))
    const table = (name: string): Table => {
      if (own.has(name) || !this.tables.has(name)) return anyTable(name)
      throw new TypeError(
        `the table "${name}" belongs to another stage. To move it here, set tables.${name}.step to "${step.name}". After a merge, put a repartition step first.`,
      )
    }
    const schema = step.outputSchema ?? this.plan.sinks[0]?.schema
    const logAt =
      (level: keyof Logger): Logger['info'] =>
      (first, message) => {
        if (typeof first === 'string') this.dependencies.log(level, step.name, first)
        else
          this.dependencies.log(
            level,
            step.name,
            message ?? '',
            lenientJson(first instanceof Error ? { error: messageOf(first) } : first),
          )
      }
    const context = {
      ...this.shared,
      table,
      logger: { debug: logAt('debug'), info: logAt('info'), warn: logAt('warn'), error: logAt('error') },
      outputSchema: schema === undefined ? undefined : languageOfText(schema).definitionIn(schema),
    }
    const noTimers = (): never => {
      throw new TypeError(
        `the step "${step.name}" has no timers. Give it a name, and set its "timers" to event or clock.`,
      )
    }
    return Object.defineProperties(context, {
      signal: { get: () => this.abort.signal, enumerable: true },
      timers: { value: { set: noTimers, clear: noTimers }, enumerable: true, configurable: true },
    }) as Context
  }

  /** Lets the main thread see that a batch ran out of time during a call, which is an outage. */
  private counted(service: Service): Service {
    return {
      fetch: (path, init) => {
        this.dependencies.progress.add('serviceCalls', 1)
        return service.fetch(path, init).finally(() => this.dependencies.progress.add('serviceCalls', -1))
      },
    }
  }

  private makeMetrics(): Metrics {
    const recorder = (kind: UserMetric['kind'], name: string): ((value: number) => void) => {
      if (this.kinds.get(name) !== kind) {
        if (this.kinds.has(name)) throw new TypeError(`the metric "${name}" is already a ${this.kinds.get(name)}`)
        if (!/^(?!millrace_|process_|nodejs_)[a-zA-Z_]\w{0,199}$/.test(name)) {
          throw new TypeError(
            `"${name}" cannot name a metric. Use letters, digits and "_", and do not start with millrace_, process_ or nodejs_.`,
          )
        }
        this.kinds.set(name, kind)
      }
      return value => {
        if (!Number.isFinite(value) || (kind === 'counter' && value < 0))
          throw new RangeError(
            `the ${kind} "${name}" cannot take that value. It must be a finite number${kind === 'counter' ? ', and not negative' : ''}.`,
          )
        addMetric(this.metrics, name, kind, value)
      }
    }
    return {
      counter(name) {
        const record = recorder('counter', name)
        return { inc: (by = 1) => record(by) }
      },
      gauge: name => ({ set: recorder('gauge', name) }),
      histogram: name => ({ observe: recorder('histogram', name) }),
    }
  }
}
