// Draws status.json once a second. Every name goes in as text, never as markup.

const SVG_TAGS = new Set(['svg', 'polyline', 'line', 'text'])
const CHART = { width: 1100, height: 170, left: 60, bottom: 20, top: 8 }

function make(tag, attributes, ...children) {
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS('http://www.w3.org/2000/svg', tag)
    : document.createElement(tag)
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value)
  element.append(...children.filter(child => child !== false))
  return element
}

const fill = (id, ...children) => document.getElementById(id).replaceChildren(...children)
const number = value => Math.round(value).toLocaleString('en')
const edge = () => make('span', { class: 'edge' })
const count = (value, label, style = '') => make('span', { class: style }, `${number(value)} ${label}`)
const node = (kind, name, ...lines) =>
  make('div', { class: 'node' }, make('small', {}, kind), make('strong', {}, name), ...lines)
const chain = (...parts) => make('div', { class: 'chain' }, ...parts)

const sourceNode = ({ name, place, count: read }) =>
  node(name === 'source' ? name : `source ${name}`, place, count(read, 'in', 'in'))

/** A step's input is the records that it has passed on, plus the fates. Its number of results may differ from both counts. */
function accountLines(account, allFates) {
  const fates = allFates.filter(fate => account[fate] > 0)
  const passed = fates.reduce((rest, fate) => rest - account[fate], account.in)
  const lines = fates.map(fate => count(account[fate], fate, /late|rejected|failed/.test(fate) ? 'fate bad' : 'fate'))
  const isOneForOne = passed === account.out
  return [
    count(account.in, 'in', 'in'),
    !isOneForOne && passed > 0 && count(passed, 'passed', 'fate'),
    ...lines,
    count(account.out, isOneForOne ? 'out' : 'results', 'out'),
  ]
}

/** Draws each source once. Where lines meet and cannot be drawn side by side, a dashed box names the other line. */
class GraphDrawing {
  constructor({ sources, fates }) {
    this.undrawn = new Map(sources.map(source => [source.name, source]))
    this.fates = fates
  }

  /** A source with one reader is drawn in front of that reader. Any other source has a line of its own. */
  source(name) {
    const source = this.undrawn.get(name)
    this.undrawn.delete(name)
    return this.line([chain(sourceNode(source), edge())], source.steps)
  }

  /** Each step stays on one row with the arrow that leaves it, and the rows wrap. */
  line(start, steps) {
    let parts = start
    for (const step of steps) {
      if (step.with) {
        const other =
          this.undrawn.get(step.with)?.readers.length === 1 ? this.source(step.with) : [link('from', step.with), edge()]
        parts = [chain(make('div', { class: 'fork first' }, chain(...parts), chain(...other)), edge())]
      }
      parts = [...parts, chain(...this.step(step))]
    }
    return parts
  }

  step({ name, kind, account, branches, branch, startsStage }) {
    const own = node(kind, name, ...accountLines(account, this.fates))
    own.classList.toggle('stage', startsStage)
    if (branch) {
      const copy = chain(make('small', {}, 'a copy'), edge(), ...this.line([], branch.steps), endOf(branch))
      copy.classList.add('copy')
      return [own, edge(), make('div', { class: 'branch' }, chain(edge()), copy), edge()]
    }
    if (!branches) return [own, edge()]
    const rows = branches.map((arm, index) =>
      chain(
        make('small', {}, arm.conditional ? `branch ${index + 1}` : 'the rest'),
        edge(),
        ...this.line([], arm.steps),
      ),
    )
    return [own, edge(), make('div', { class: 'fork' }, ...rows), edge()]
  }
}

const link = (direction, name) =>
  make('div', { class: 'node link' }, make('small', {}, direction), make('strong', {}, name))
const endOf = ({ readers, toSinks }) => link('to', toSinks ? 'the sinks' : readers.join(', '))

function drawGraph(status) {
  const { sinks, totals, deadLetterPlace } = status
  const ends = [
    ...sinks.map(sink =>
      node(sink.name === 'default' ? 'sink' : `sink ${sink.name}`, sink.place, count(sink.count, 'out', 'out')),
    ),
    node('dead letters', deadLetterPlace, count(totals.deadLetters, 'in', totals.deadLetters > 0 ? 'bad' : '')),
  ]
  const drawing = new GraphDrawing(status)
  const lines = [
    [...drawing.source('source'), make('div', { class: 'fork last' }, ...ends.map(end => chain(edge(), end)))],
  ]
  for (const source of drawing.undrawn.values()) lines.push([...drawing.source(source.name), endOf(source)])
  fill('graph', ...lines.map(parts => make('div', { class: 'line' }, ...parts)))
}

function drawChart(history) {
  const rates = history.slice(1).map(([time, read, written], index) => {
    const seconds = (time - history[index][0]) / 1000
    return { time, in: (read - history[index][1]) / seconds, out: (written - history[index][2]) / seconds }
  })
  const latest = rates.at(-1) ?? { time: 0, in: 0, out: 0 }
  const spanMs = Math.max(10_000, latest.time - (rates[0]?.time ?? 0))
  const peak = Math.max(2, ...rates.flatMap(rate => [rate.in, rate.out]))
  const grain = 2 * 10 ** Math.max(0, Math.floor(Math.log10(peak)) - 1)
  const most = Math.ceil(peak / grain) * grain
  const { width, height, left, bottom, top } = CHART
  const x = time => width - ((latest.time - time) / spanMs) * (width - left)
  const y = rate => height - bottom - (rate / most) * (height - bottom - top)
  const label = (text, atX, atY, anchor) => make('text', { x: atX, y: atY, 'text-anchor': anchor }, text)
  const grid = [0, most / 2, most].flatMap(rate => [
    make('line', { x1: left, x2: width, y1: y(rate), y2: y(rate) }),
    label(number(rate), left - 6, y(rate) + 4, 'end'),
  ])
  const lines = ['in', 'out'].map(side =>
    make('polyline', { class: side, points: rates.map(rate => `${x(rate.time)},${y(rate[side])}`).join(' ') }),
  )
  const times = [
    label(`${number(spanMs / 1000)} s ago`, left, height - 4, 'start'),
    label('now', width, height - 4, 'end'),
  ]
  fill(
    'chart',
    make(
      'svg',
      { viewBox: `0 0 ${width} ${height}`, role: 'img', 'aria-label': 'Records in and out each second' },
      ...grid,
      ...times,
      ...lines,
    ),
  )
  fill('rates', count(latest.in, 'in', 'in'), ' · ', count(latest.out, 'out', 'out'))
}

function drawTable(id, header, rows, whenEmpty) {
  const row = (tag, cells) => make('tr', {}, ...cells.map(cell => make(tag, {}, cell)))
  fill(
    id,
    ...(rows.length === 0
      ? [make('caption', {}, whenEmpty)]
      : [row('th', header), ...rows.map(cells => row('td', cells))]),
  )
}

function drawStages(stages) {
  const sum = counts => number(Object.values(counts).reduce((a, b) => a + b, 0))
  document.getElementById('time').hidden = stages.length === 0
  drawTable(
    'stages',
    ['stage', 'watermark', 'held back by', 'parked', 'entries'],
    stages.map(({ name, watermark, holder = '', isIdle, parked, entries }) => [
      name,
      watermark === undefined ? 'none yet' : new Date(watermark).toISOString(),
      isIdle ? 'all are idle' : holder,
      sum(parked),
      sum(entries),
    ]),
  )
}

function drawState(text, reasons) {
  fill('state', text)
  document.getElementById('state').className = text === 'ready' ? 'ready' : ''
  fill('reasons', ...reasons.map(reason => make('li', {}, reason)))
}

function draw(status) {
  document.title = `${status.name} · Millrace`
  fill('name', status.name)
  fill(
    'description',
    [status.description, `${status.workers} worker${status.workers === 1 ? '' : 's'}`].filter(Boolean).join(' · '),
  )
  drawState(status.unreadiness.length === 0 ? 'ready' : 'not ready', status.unreadiness)
  drawGraph(status)
  drawStages(status.stages)
  drawChart(status.history)
  const max = Math.max(1, ...status.lags.map(([, lag]) => lag))
  const lags = status.lags.toSorted(([a], [b]) => a.localeCompare(b, 'en', { numeric: true }))
  drawTable(
    'lags',
    ['partition', '', 'lag'],
    lags.map(([id, value]) => [id, make('meter', { value, max }), number(value)]),
    'No partitions',
  )
  drawTable(
    'dead',
    ['step', 'code', 'count'],
    status.deadLetters.map(each => [each.step, each.code, number(each.count)]),
    'None',
  )
}

async function refresh() {
  try {
    draw(await (await fetch('status.json')).json())
  } catch {
    drawState('unreachable', [])
  }
  setTimeout(refresh, 1000)
}

await refresh()
