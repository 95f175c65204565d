import { defineTransformer } from 'millrace'

const DEADLINE_MS = 30 * 60_000

export default defineTransformer<{ order: string; type: 'placed' | 'paid' }, { order: string; dueAt: string }>({
  transform(records, context) {
    for (const { value, time = 0 } of records) {
      if (value.type === 'placed') context.timers.set(value.order, time + DEADLINE_MS)
      else context.table<number>('payments').put(value.order, time)
    }
    return { results: [] }
  },

  // A payment that came after the deadline may have been read already, so its time is what counts.
  onTimer(timers, context) {
    const unpaid = timers.filter(({ key, at }) => (context.table<number>('payments').get(key) ?? Infinity) > at)
    return { results: unpaid.map(({ key, at }) => ({ key, value: { order: key, dueAt: new Date(at).toISOString() } })) }
  },
})
