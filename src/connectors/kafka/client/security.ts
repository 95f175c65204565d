import type { ConnectionOptions } from 'node:tls'
import type { KafkaSettings } from '../../../common/settings/connections.js'
import { reveal } from '../../../common/settings/secrets.js'
import { latestTokenOf, tokenFor } from '../../../common/settings/tokens.js'

type Sasl = NonNullable<KafkaSettings['sasl']>

export function tlsOptions({ ssl }: KafkaSettings): ConnectionOptions | undefined {
  if (typeof ssl !== 'object') return ssl ? {} : undefined
  const { ca, cert, key, passphrase, servername, rejectUnauthorized } = ssl
  return {
    ca: reveal(ca),
    cert: reveal(cert),
    key: reveal(key),
    passphrase: reveal(passphrase),
    rejectUnauthorized,
    ...(servername && { servername }),
  }
}

/** A broker's message about a failed login, made safe to log even if the broker repeats the credentials. */
export function quotable(words: string, sasl: Sasl): string {
  const secrets = [reveal(sasl.password), latestTokenOf(sasl)]
  return secrets
    .reduce<string>((text, secret) => (secret ? text.replaceAll(secret, '…') : text), words)
    .replace(/\p{Cc}/gu, ' ')
    .slice(0, 300)
}

/** The SASL options as kafkajs takes them. Secrets are read anew for each connection. */
export function saslOptions({ sasl, tokenModule }: KafkaSettings): object | undefined {
  return (
    sasl && {
      mechanism: sasl.mechanism,
      username: reveal(sasl.username),
      password: reveal(sasl.password),
      async oauthBearerProvider() {
        const { value, extensions } = await tokenFor(sasl, tokenModule, 'kafka.sasl')
        return { value, extensions: { ...sasl.extensions, ...extensions } }
      },
    }
  )
}
