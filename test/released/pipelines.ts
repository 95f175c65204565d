/** The pipelines and the input that a release's samples are made with. Between them they use every layout of a step's state. */

const START = Date.UTC(2026, 0, 1)
const KEYS = ['a', 'b', 'é', 'long'.repeat(60)]
export const PARTITIONS = 2

/** The input comes in three parts. It has numbers that a double cannot hold, and some records that are out of order. */
export function partOf(part, source = 'source') {
  return Array.from({ length: 12 }, (_, index) => {
    const n = 12 * part + index
    const at = START + 700 * n - (n % 5 === 4 ? 900 : 0) + (source === 'source' ? 0 : 300)
    const k = KEYS[(source === 'source' ? n : n >> 1) % KEYS.length]
    const value = `{"n":${n},"k":"${k}","at":${at},"id":900719925474099${10 + n},"price":${n}.1}`
    return { key: `{"id":${n % 3}}`, value, timestamp: at, partition: n % PARTITIONS, headers: [['part', `${part}`]] }
  })
}

const eachRecord = body =>
  `(records, context) => { for (const { value, time } of records) { ${body} }\n return { results: records } }`

const aggregate = {
  count: 'count',
  sum: { sum: 'value.price' },
  mean: { mean: 'value.n' },
  least: { min: 'value.id' },
  most: { max: 'value.n' },
  first: { first: 'value.id' },
  last: { last: 'value.k' },
  kinds: { distinct: 'value.n % 3' },
}

/** Under `DIE`, this step kills the process, so that the records of its stage stay unread. Under `BROKEN`, it fails some. */
const last = {
  name: 'last',
  code: `export default ${eachRecord(`
    if (process.env.DIE) process.kill(process.pid, 'SIGKILL')
    if (process.env.BROKEN && (value.left ?? value).n === 1) throw new Error('broken')`)}`,
}

const reminders = `export default {
  transform: ${eachRecord("context.timers.set(value.k + value.n, time + 9000); context.table('seen').increment(value.k)")},
  onTimer: timers => ({ results: timers.map(timer => ({ value: timer })) }),
}`

export const FILES = {
  'ids.mjs': `export default {
    initial: () => ({ ids: [], since: new Date(0) }),
    add: (total, { id }) => ({ ...total, ids: [...total.ids, id].sort() }),
    merge: (a, b) => ({ ...a, ids: [...a.ids, ...b.ids].sort() }),
  }`,
}

export const PIPELINES = {
  hopping: { steps: [{ name: 'hopping', window: { by: 'value.k', size: '6s', every: '3s', aggregate } }, last] },
  sessions: { steps: [{ name: 'sessions', window: { by: 'value.k', gap: '3s', aggregate } }, last] },
  reducer: { steps: [{ name: 'reducer', window: { size: '5s', reducer: './ids.mjs' } }, last] },
  join: { steps: [{ name: 'join', join: { with: 'right', by: 'value.k', within: '1s', type: 'outer' } }, last] },
  dedupe: {
    steps: [
      { name: 'dedupe', dedupe: { by: 'value.n >> 1', within: '2s' } },
      { remove: ['/k', '/at', '/id', '/price'] },
      { compute: { '/n': 'value.n >> 1' } },
      last,
    ],
  },
  timers: {
    steps: [{ name: 'keyed', repartition: 'value.k' }, { name: 'timers', timers: 'event', code: reminders }, last],
    tables: { seen: { step: 'timers', ttl: '36500d' } },
  },
}

/** Its records stay parked under `BROKEN`, so it runs as a service. */
export const RETRIES = {
  steps: [
    { name: 'keyed', repartition: 'value.k' },
    {
      name: 'flaky',
      retry: { after: ['1d'] },
      code: `export default ${eachRecord("if (process.env.BROKEN && value.n === 1) throw new Error('not yet')")}`,
    },
  ],
}

/** `placeOf` gives the settings that say where an input or an output is. */
export function settingsOf(name, pipeline, placeOf, atEnd) {
  const time = { field: '/at', grace: '2s' }
  const hasRight = pipeline.steps.some(step => step.join)
  return {
    name,
    source: { ...placeOf('source'), time: { ...time, atEnd } },
    ...(hasRight && { sources: { right: { ...placeOf('right'), time } } }),
    sink: placeOf('out'),
    deadLetter: placeOf('dead'),
    workers: 1,
    http: { port: 0 },
    ...pipeline,
  }
}

export const sourcesOf = pipeline => (pipeline.steps.some(step => step.join) ? ['source', 'right'] : ['source'])

export const inFolders = role => ({ directory: role })

export const onTopics = (name, end) => role => {
  if (role === 'out' || role === 'dead') return { topic: `${name}-${role}` }
  return { topics: [`${name}-${role}`], keyFormat: 'json', ...(role === 'source' && { end }) }
}

export const filesOf = (pipeline, part) =>
  Object.fromEntries(
    sourcesOf(pipeline).map(source => [
      `${source}/${part}.jsonl`,
      partOf(part, source)
        .map(record => `${record.value}\n`)
        .join(''),
    ]),
  )

/** The entries that some lines of a checkpoint's table log leave, other than the watermarks, which go by the clock too. */
export function entriesIn(log) {
  const writes = log.split('\n').flatMap(line => (line ? JSON.parse(line) : []))
  const entries = new Map(
    writes.filter(([, key]) => key !== '!').map(([table, key, json]) => [`${table} ${key}`, json]),
  )
  return Object.fromEntries([...entries].filter(([key, json]) => json !== null && !key.startsWith('ttl:')).sort())
}
