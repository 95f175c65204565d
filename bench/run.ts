// npm run bench [SCENARIO…]. docs/performance.md describes the scenarios and the method.

import { rig, scenarios } from './scenarios.js'

const ROUNDS = Number(process.env.ROUNDS ?? 3)

const median = numbers => numbers.toSorted((a, b) => a - b)[numbers.length >> 1]
const shown = number => number.toLocaleString('en')

function summary(runs, label) {
  const all = runs.map(run => run[label])
  if (typeof all[0] !== 'number') return all.at(-1)
  return `${shown(median(all))}${all.length > 1 ? ` (${shown(Math.min(...all))} to ${shown(Math.max(...all))})` : ''}`
}

/** Of the medians. Above 1, Millrace is the better. */
function ratioOf({ own, peer }) {
  const score = runs => median(runs.map(run => run['records/s'] ?? 1 / run['p99 ms']))
  return (score(own) / score(peer)).toFixed(2)
}

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(scenarios)
if (chosen.some(name => !(name in scenarios)))
  throw new Error(`the scenarios are: ${Object.keys(scenarios).join(', ')}`)
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => rig.stop().finally(() => process.exit(1)))
try {
  await rig.start()
  // The broker's code is compiled as it runs, which would slow whichever scenario came first.
  await scenarios.routed()
  for (const name of chosen) {
    const sides = typeof scenarios[name] === 'function' ? { own: scenarios[name] } : scenarios[name]
    const runs = { own: [], peer: [] }
    for (let round = 0; round < ROUNDS; round++)
      for (const [side, run] of Object.entries(sides)) runs[side].push(await run())
    for (const side of Object.keys(sides)) {
      const figures = Object.keys(runs[side][0]).map(label => `${label}: ${summary(runs[side], label)}`)
      console.log([name, side === 'own' ? 'Millrace' : 'Kafka Streams', ...figures].join(' | '))
    }
    if (sides.peer) console.log(`${name} | ratio: ${ratioOf(runs)}`)
  }
} finally {
  await rig.stop()
}
