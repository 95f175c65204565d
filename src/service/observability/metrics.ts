import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from 'prom-client'
import type { UserMetric } from '../../model/piece.js'

const SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30]
const AGE_SECONDS = [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 5, 15, 60, 300, 1800, 21_600, 86_400]
const MAX_USER_METRICS = 200

interface Definition {
  kind: UserMetric['kind']
  help: string
  labels?: readonly string[]
  buckets?: number[]
}

/** Every metric, without its `millrace_` prefix. Each also has the label `pipeline`. No label takes a value from a record. */
export const METRICS = {
  records_in_total: { kind: 'counter', help: 'Input records whose work has committed.' },
  records_out_total: { kind: 'counter', labels: ['sink'], help: 'Results committed to each sink.' },
  records_skipped_total: { kind: 'counter', help: 'Input records outside the time range, and dropped tombstones.' },
  dead_letters_total: { kind: 'counter', labels: ['step', 'code'], help: 'Committed dead letters.' },
  source_records_total: {
    kind: 'counter',
    labels: ['source'],
    help: 'Committed input records, by the name of their source.',
  },
  graph_edges: {
    kind: 'gauge',
    labels: ['from', 'to'],
    help: 'The pipeline’s graph: how many edges lead from a source or a step to a step, or to `sink` for the sinks.',
  },
  step_inputs_total: { kind: 'counter', labels: ['step'], help: 'Records that have entered a step.' },
  step_records_total: {
    kind: 'counter',
    labels: ['step', 'outcome'],
    help: 'Records by what a step did with them: out, rejected, dropped, merged, consumed, withdrawn or failed.',
  },
  step_seconds_total: {
    kind: 'counter',
    labels: ['step'],
    help: 'Time in each step, for work that committed. A route’s includes its branches’.',
  },
  bytes_in_total: { kind: 'counter', help: 'Bytes of input values, uncompressed.' },
  bytes_out_total: {
    kind: 'counter',
    help: 'Bytes of results, dead letters and the records of changelogs and internal topics, uncompressed.',
  },
  consumer_lag: {
    kind: 'gauge',
    labels: ['topic', 'partition'],
    help: 'Offsets between the last commit and the last stable offset, for this replica’s partitions.',
  },
  watermark_seconds: {
    kind: 'gauge',
    labels: ['stage'],
    help: 'The least watermark of this replica’s tasks, as a Unix time. A stage is named for its source or its first step.',
  },
  state_entries: {
    kind: 'gauge',
    labels: ['step'],
    help: 'Open windows, rows of a join, keys of a dedupe, or timers, in this replica’s tasks.',
  },
  parked_records: {
    kind: 'gauge',
    labels: ['step'],
    help: 'Records that wait for another try, in this replica’s tasks.',
  },
  late_records_total: {
    kind: 'counter',
    labels: ['step'],
    help: 'Late records, whether they were dead letters or were dropped.',
  },
  transactions_total: {
    kind: 'counter',
    labels: ['outcome'],
    help: 'Commits by outcome: committed, aborted or unknown.',
  },
  batch_duration_seconds: {
    kind: 'histogram',
    buckets: SECONDS,
    help: 'Time to decode, transform and encode one batch.',
  },
  commit_duration_seconds: {
    kind: 'histogram',
    buckets: SECONDS,
    help: 'Time from a transaction’s first write to its commit.',
  },
  record_age_seconds: {
    kind: 'histogram',
    buckets: AGE_SECONDS,
    help: 'Age of the oldest input record in each commit.',
  },
  rebalances_total: { kind: 'counter', help: 'Times that this replica has joined its group.' },
  retries_total: { kind: 'counter', help: 'Times that work was put off or begun again because of an outage.' },
  worker_restarts_total: { kind: 'counter', labels: ['code'], help: 'Workers replaced after a timeout or a crash.' },
  worker_busy_seconds_total: { kind: 'counter', help: 'Time that workers have spent on jobs, added up.' },
  workers: { kind: 'gauge', help: 'Worker threads.' },
  ready: { kind: 'gauge', help: '1 while /readyz answers 200.' },
} as const satisfies Record<string, Definition>

type Instruments = { counter: Counter; gauge: Gauge; histogram: Histogram }
type Instrument = Instruments[keyof Instruments]

type Own = { [Name in keyof typeof METRICS]: Instruments[(typeof METRICS)[Name]['kind']] }

/** prom-client's registry keeps metrics in a plain object, so it would take a name such as `constructor` to be in use already. */
function openRegistry(): Registry {
  return Object.assign(new Registry(), { _metrics: Object.create(null) })
}

const seriesOf = (name: string, kind: UserMetric['kind']): string[] =>
  kind === 'histogram' ? ['', '_bucket', '_sum', '_count'].map(suffix => name + suffix) : [name]

let processMetrics: Registry | undefined

/** One run's metrics. */
export class Metrics {
  readonly own: Own
  readonly registry = openRegistry()
  /** By series name: the user's metric that owns the series. */
  private readonly owners = new Map<string, string>()
  private readonly users = new Map<string, Instrument>()

  /** `measure` sets the gauges that are worked out only when they are asked for. */
  constructor(
    private readonly pipeline: string,
    measure: () => void,
  ) {
    const entries = Object.entries(METRICS).map(([name, definition]) => [
      name,
      this.create(`millrace_${name}`, definition),
    ])
    this.own = Object.fromEntries(entries)
    this.registry.setDefaultLabels({ pipeline })
    for (const gauge of [this.own.ready, this.own.watermark_seconds, this.own.state_entries, this.own.parked_records])
      Object.assign(gauge, { collect: measure })
  }

  get contentType(): string {
    return this.registry.contentType
  }

  text(): Promise<string> {
    if (!processMetrics) {
      // The default samples the event loop a hundred times a second, which alone would be most of an idle replica's work.
      processMetrics = new Registry()
      collectDefaultMetrics({ register: processMetrics, eventLoopMonitoringPrecision: 500 })
    }
    const merged = openRegistry()
    for (const metric of [this.registry, processMetrics].flatMap(each => each.getMetricsAsArray()))
      merged.registerMetric(metric as unknown as Instrument)
    merged.setDefaultLabels({ pipeline: this.pipeline })
    return merged.metrics()
  }

  /** Records the values of a user's metric. Returns the reason if the metric cannot be served. */
  addUsers(name: string, { kind, values }: UserMetric): string | undefined {
    if (!this.users.has(name)) {
      if (this.users.size >= MAX_USER_METRICS)
        return `only the first ${MAX_USER_METRICS} metrics of the steps’ own are served`
      const rival = seriesOf(name, kind)
        .map(series => this.owners.get(series))
        .find(Boolean)
      if (rival) return `the metric "${name}" is not served, since it would share a series with "${rival}". Rename one.`
      for (const series of seriesOf(name, kind)) this.owners.set(series, name)
      this.users.set(name, this.create(name, { kind, help: 'Measured by a step.' }))
    }
    const instrument = this.users.get(name)
    if (kind === 'counter' && instrument instanceof Counter) instrument.inc(values[0])
    else if (kind === 'gauge' && instrument instanceof Gauge) instrument.set(values[0])
    else if (kind === 'histogram' && instrument instanceof Histogram)
      for (const value of values) instrument.observe(value)
    else
      return `the metric "${name}" is used as more than one type (counter, gauge or histogram). Give each its own name.`
    return undefined
  }

  private create(name: string, { kind, help, labels = [], buckets }: Definition): Instrument {
    const options = { name, help, labelNames: labels, registers: [this.registry] }
    if (kind === 'histogram') return new Histogram({ ...options, ...(buckets && { buckets }) })
    return kind === 'counter' ? new Counter(options) : new Gauge(options)
  }
}
