import { chain, defineTransformer, reject, z } from 'millrace'

interface Order {
  id: string
  quantity: number
  priceCents: number
}

export default defineTransformer({
  params: z.strictObject({ taxRate: z.number().min(0).default(0) }),
  chain: ({ taxRate }) =>
    chain<Order>().map(order => {
      if (!(order.quantity > 0)) reject('the quantity must be above 0')
      return { ...order, totalCents: Math.round(order.quantity * order.priceCents * (1 + taxRate)) }
    }),
})
