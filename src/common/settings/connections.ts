/** The settings for reaching Kafka, a schema registry and HTTP services. */

import { z } from 'zod'
import type { Module } from '../host/module.js'
import { whole } from './keys.js'

const secret = z.union([z.string(), z.strictObject({ file: z.string() })])

/** Text, or the path of a file that holds it. */
export type Secret = z.infer<typeof secret>

const NOT_HTTP = 'expected a URL that starts with http:// or https://'
const httpUrl = z.url({ protocol: /^https?$/, error: NOT_HTTP })

export const urlsIn = (text: string): string[] => text.split(/,\s*(?=https?:\/\/)/)

const ssl = z.strictObject({
  ca: secret.optional().describe('PEM certificates to trust in place of the system’s.'),
  cert: secret.optional().describe('The client’s PEM certificate, for mutual TLS.'),
  key: secret.optional().describe('The client’s PEM key.'),
  passphrase: secret.optional().describe('Unlocks `key`.'),
  servername: z.string().optional().describe('The name to expect in the broker’s certificate, if not its host.'),
  rejectUnauthorized: z.boolean().default(true).describe('`false` accepts any certificate. For trials only.'),
})

const tokens = z.strictObject({
  token: secret.optional().describe('A bearer token. A file is read again each time that it is needed.'),
  tokenUrl: httpUrl.optional().describe('Where to get bearer tokens, by OAuth’s client credentials grant.'),
  clientId: secret.optional().describe('For `tokenUrl`.'),
  clientSecret: secret.optional().describe('For `tokenUrl`.'),
  scope: z.string().optional().describe('For `tokenUrl`.'),
  tokenProvider: z
    .string()
    .optional()
    .describe('A module whose default export gives bearer tokens, as `{ token, expiresAt }`.'),
})

export type TokenSettings = z.infer<typeof tokens>

const sasl = z.strictObject({
  mechanism: z
    .enum(['plain', 'scram-sha-256', 'scram-sha-512', 'oauthbearer'])
    .describe('The SASL mechanism. `oauthbearer` takes a `token`, a `tokenUrl` or a `tokenProvider`.'),
  username: secret.optional().describe('For PLAIN and SCRAM.'),
  password: secret.optional().describe('For PLAIN and SCRAM.'),
  ...tokens.shape,
  extensions: z
    .record(
      z.string().regex(/^(?!auth$)[A-Za-z]+$/, 'use letters only'),
      z.string().regex(/^[ -~]+$/, 'use printable ASCII only'),
    )
    .optional()
    .describe('For OAUTHBEARER, such as Confluent Cloud’s `logicalCluster` and `identityPoolId`.'),
})

export const kafka = z.strictObject({
  brokers: z
    .union([z.string(), z.array(z.string())])
    .optional()
    .describe('`host:port` addresses, as a list or with commas. Default: `KAFKA_BROKERS`.'),
  clientId: z.string().default('millrace').describe('The name that brokers see, for quotas and logs.'),
  rack: z.string().optional().describe('This replica’s rack or zone, so that it fetches from the nearest broker.'),
  leaveOnStop: z
    .boolean()
    .default(true)
    .describe(
      'Leave the consumer group on shutdown. With `false`, a replica with a `MILLRACE_INSTANCE_ID` keeps its partitions if it restarts within the session timeout (static membership).',
    ),
  sessionTimeoutMs: whole(1000)
    .default(30_000)
    .describe('The consumer’s `session.timeout.ms`: how long a replica that sends no heartbeats keeps its partitions.'),
  transactionTimeoutMs: whole(1000)
    .default(10_000)
    .describe(
      'The producer’s `transaction.timeout.ms`: how long a transaction can stay open, for example after a crash, before the broker aborts it.',
    ),
  ssl: z.union([z.boolean(), ssl]).optional().describe('`true` for TLS with the system’s certificates, or settings.'),
  sasl: sasl.optional().describe('Authentication.'),
})

export const schemaRegistry = z.strictObject({
  url: z
    .string()
    .refine(text => urlsIn(text).every(url => httpUrl.safeParse(url).success), NOT_HTTP)
    .optional()
    .describe('A Confluent-compatible registry, with any path prefix. Several of its nodes may be given, with commas.'),
  urls: z.array(httpUrl).min(1).optional().describe('Instead of `url`: several nodes, to fail over between.'),
  username: secret.optional().describe('For basic authentication.'),
  password: secret.optional().describe('For basic authentication.'),
  ...tokens.shape,
  ca: secret.optional().describe('PEM certificates to trust in place of the system’s.'),
  cert: secret.optional().describe('The client’s PEM certificate, for mutual TLS.'),
  key: secret.optional().describe('The client’s PEM key.'),
  passphrase: secret.optional().describe('Unlocks `key`.'),
  headers: z
    .record(z.string().regex(/^[\w-]+$/, 'not the name of a header'), secret)
    .optional()
    .describe('Sent with each request.'),
  timeoutMs: whole(1).default(10_000).describe('For each request.'),
  catchUpMs: whole(0, 30_000)
    .default(10_000)
    .describe(
      'How far behind a node of the registry may be, up to 30000. "Not found" is believed only once it has lasted this long.',
    ),
})

export const service = z.strictObject({
  url: httpUrl.optional().describe('The service’s base URL.'),
  urls: z.array(httpUrl).min(1).optional().describe('Several base URLs, to fail over between.'),
  srv: z.string().optional().describe('A DNS SRV name that lists its hosts.'),
  protocol: z.enum(['http', 'https']).default('http').describe('For the hosts that `srv` lists.'),
  headers: z.record(z.string(), secret).default({}).describe('Sent with each request.'),
  timeoutMs: whole(1).default(10_000).describe('For each request to each host, body included.'),
})

/** The compiler adds `tokenModule`, which is the `tokenProvider` bundled. */
export type KafkaSettings = z.infer<typeof kafka> & { tokenModule?: Module }
export type RegistrySettings = z.infer<typeof schemaRegistry> & { tokenModule?: Module }
export type ServiceSettings = z.infer<typeof service>
