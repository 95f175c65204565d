import { start } from 'millrace/run'

const running = await start({
  name: 'large-orders',
  source: { directory: 'input' },
  steps: [{ filter: 'value.quantity > 1' }],
  sink: { directory: 'out' },
  deadLetter: { directory: 'dead' },
})
process.on('SIGTERM', () => running.stop())
const { outcome, totals } = await running.done
console.log(`${outcome}: ${totals.out} of ${totals.in} orders are large`)
