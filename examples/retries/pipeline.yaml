name: shipping-quotes
description: Asks a flaky service for each order's price, and lets other customers go on while one waits
source: { topics: [orders] }
services:
  quotes: { url: "${QUOTES_URL:-http://localhost:8080}" }
steps:
  - name: quote
    retry: { after: [10s, 1m, 10m] }
    code: |
      export default chain<{ id: number }>().map(async (order, _record, context) => {
        const reply = await context.service('quotes').fetch(`/quotes/${order.id}`)
        if (!reply.ok) throw new Error(`the service answered ${reply.status}`)
        return { ...order, price: await reply.json() }
      })
sink: { topic: quoted-orders }
deadLetter: { topic: orders-dead }
