/** What OpenTelemetry's environment variables ask for. As its specification says, a wrong value gets a warning and the default. */

import type { Sampling } from '../../common/network/trace-context.js'

const PROTOCOLS = ['http/json', 'http/protobuf', 'grpc'] as const
const SAMPLERS = ['always_on', 'always_off', 'traceidratio'].flatMap(name => [`parentbased_${name}`, name])

export interface TraceSettings {
  protocol: (typeof PROTOCOLS)[number]
  sampling: Sampling
}

/** Undefined if no span is to be sent. */
export function traceSettingsIn(env: NodeJS.ProcessEnv, warn: (message: string) => void): TraceSettings | undefined {
  const read = (name: string): string | undefined => env[`OTEL_${name}`]?.trim().toLowerCase() || undefined
  const isNamed = read('EXPORTER_OTLP_TRACES_ENDPOINT') ?? read('EXPORTER_OTLP_ENDPOINT')
  if (!isNamed || read('SDK_DISABLED') === 'true' || read('TRACES_EXPORTER') === 'none') return undefined

  /** Reads a variable that must be one of `words`. The first word is the default. */
  const choice = <Word extends string>(name: string, words: readonly Word[]): Word => {
    const word = words.find(each => each === (read(name) ?? words[0]))
    if (!word) warn(`OTEL_${name} must be one of ${words.join(', ')}, so ${words[0]} is used`)
    return word ?? words[0]
  }
  const ratio = (): number => {
    const given = Number(read('TRACES_SAMPLER_ARG') ?? 1)
    if (given >= 0 && given <= 1) return given
    warn('OTEL_TRACES_SAMPLER_ARG must be a number from 0 to 1, so 1 is used')
    return 1
  }

  const protocol = choice(`EXPORTER_OTLP_${read('EXPORTER_OTLP_TRACES_PROTOCOL') ? 'TRACES_' : ''}PROTOCOL`, PROTOCOLS)
  const sampler = choice('TRACES_SAMPLER', SAMPLERS)
  // Millrace starts no trace, so every span has a parent, and the root sampler named after `parentbased_` never applies.
  if (sampler.startsWith('parentbased_')) return { protocol, sampling: { ofSampled: 1, ofUnsampled: 0 } }
  const share = sampler === 'traceidratio' ? ratio() : Number(sampler === 'always_on')
  return share > 0 ? { protocol, sampling: { ofSampled: share, ofUnsampled: share } } : undefined
}
