/** Exports the spans of committed records. This file, and the SDK, are loaded only if an endpoint is named. */

import {
  createTraceState,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  TraceFlags,
  type Tracer,
  trace,
} from '@opentelemetry/api'
import { defaultResource, detectResources, envDetector, resourceFromAttributes } from '@opentelemetry/resources'
import {
  AlwaysOnSampler,
  BasicTracerProvider,
  BatchSpanProcessor,
  type SpanExporter,
} from '@opentelemetry/sdk-trace-base'
import type { RecordSpan } from '../../common/network/trace-context.js'
import { unlessAborted } from '../../common/time/waiting.js'
import { SOURCE_STEP } from '../../model/piece.js'
import type { TraceSettings } from './trace-settings.js'

const EXPORTERS = {
  'http/json': () => import('@opentelemetry/exporter-trace-otlp-http'),
  'http/protobuf': () => import('@opentelemetry/exporter-trace-otlp-proto'),
  grpc: () => import('@opentelemetry/exporter-trace-otlp-grpc'),
}

/** Spans beyond this many are dropped while the collector is slow or away. */
const QUEUED_SPANS = 16_384
const LAST_EXPORT_MS = 2000

export class Tracing {
  private readonly provider: BasicTracerProvider
  private readonly tracer: Tracer
  /** The id for the next span. The worker has chosen it already, since the results carry the span's id. */
  private nextId = ''

  static async start(
    { protocol }: TraceSettings,
    pipeline: string,
    group: string,
    warn: (message: string) => void,
  ): Promise<Tracing> {
    return new Tracing(new (await EXPORTERS[protocol]()).OTLPTraceExporter(), pipeline, group, warn)
  }

  private constructor(
    otlp: SpanExporter,
    private readonly pipeline: string,
    private readonly group: string,
    warn: (message: string) => void,
  ) {
    const exporter: SpanExporter = {
      export: (spans, done) =>
        otlp.export(spans, result => {
          if (result.error)
            warn('the trace collector does not take our spans, so some are dropped. Records are not affected.')
          done(result)
        }),
      shutdown: () => otlp.shutdown(),
    }
    this.provider = new BasicTracerProvider({
      resource: defaultResource()
        .merge(resourceFromAttributes({ 'service.name': pipeline }))
        .merge(detectResources({ detectors: [envDetector] })),
      // The worker has sampled already.
      sampler: new AlwaysOnSampler(),
      idGenerator: { generateSpanId: () => this.nextId, generateTraceId: () => '' },
      spanProcessors: [
        new BatchSpanProcessor(exporter, { maxQueueSize: Number(process.env.OTEL_BSP_MAX_QUEUE_SIZE) || QUEUED_SPANS }),
      ],
    })
    this.tracer = this.provider.getTracer('millrace')
  }

  add({ traceId, parentId, spanId, state, startedAt, endedAt, stage, place, failure }: RecordSpan): void {
    const parent = {
      traceId,
      spanId: parentId,
      traceFlags: TraceFlags.SAMPLED,
      isRemote: true,
      traceState: createTraceState(state),
    }
    const attributes = {
      'messaging.system': 'kafka',
      'messaging.operation.name': 'process',
      'messaging.operation.type': 'process',
      'messaging.consumer.group.name': this.group,
      'messaging.destination.name': place?.topic,
      'messaging.destination.partition.id': place && String(place.partition),
      'messaging.kafka.offset': place?.offset,
      'millrace.pipeline': this.pipeline,
      'millrace.stage': stage,
      'millrace.step': failure?.step,
      'error.type': failure?.code,
    }
    this.nextId = spanId
    const name = `process ${stage === SOURCE_STEP ? (place?.topic ?? stage) : stage}`
    const span = this.tracer.startSpan(
      name,
      { kind: SpanKind.CONSUMER, startTime: startedAt, attributes },
      trace.setSpanContext(ROOT_CONTEXT, parent),
    )
    if (failure) span.setStatus({ code: SpanStatusCode.ERROR, message: failure.code })
    span.end(endedAt)
  }

  async close(): Promise<void> {
    await unlessAborted(this.provider.shutdown(), AbortSignal.timeout(LAST_EXPORT_MS)).catch(() => {})
  }
}
