import { isDeepStrictEqual } from 'node:util'
import { placeIn } from '../../common/host/module.js'
import { plural } from '../../common/text/numbers.js'
import { printable } from '../../common/text/printable.js'
import { renderTable, terminalWidth } from '../../common/text/table.js'
import { cellsOf, cellText } from '../../common/text/values.js'
import type { StepNode } from '../../config/plan/graph.js'
import { stepNodesOf } from '../../config/plan/graph.js'
import { nameOfNode } from '../../config/plan/lines.js'
import type { Plan } from '../../config/plan/plan.js'
import { stepsOf } from '../../config/plan/plan.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { DEFAULT_SINK } from '../../model/piece.js'
import type { Preview } from './preview.js'

interface Line {
  label: string
  value: unknown
  /** The earlier value. Cells that differ from it are marked as changed. */
  before?: unknown
}

const labelOf = (record: number | undefined): string => String(record ?? '-')

/** Columns that changed come first, so that they are the last to be cut, and each changed cell starts with `*`. */
function valueTable(lines: Line[]): string[] {
  const rows = lines.map(({ label, value, before }) => {
    const [now, then] = [cellsOf(value), cellsOf(before === undefined ? value : before)]
    return {
      label,
      now,
      changed: new Set(
        [...now.keys(), ...then.keys()].filter(name => !isDeepStrictEqual(now.get(name), then.get(name))),
      ),
    }
  })
  const columns = [
    ...new Set([
      ...rows.flatMap(row => [...row.changed].filter(name => row.now.has(name))),
      ...rows.flatMap(row => [...row.now.keys(), ...row.changed]),
    ]),
  ]
  const cells = rows.map(({ label, now, changed }) => [
    label,
    ...columns.map(name =>
      changed.has(name) ? `*${now.has(name) ? cellText(now.get(name)) : '(removed)'}` : cellText(now.get(name)),
    ),
  ])
  return lines.length === 0 ? [] : [renderTable(['#', ...columns], cells)]
}

/** A reason is wrapped, since its end may be what matters. */
function failureLines(failures: Preview['failures']): string[] {
  const width = Math.max(20, terminalWidth() - 4)
  return failures.flatMap(({ record, code, reason, stack }) => {
    const text = printable(`✗ ${labelOf(record)}  ${code}: ${reason}${placeIn(stack)}`)
    return (text.match(new RegExp(`.{1,${width}}(?: |$)|.{${width}}`, 'gu')) ?? []).map(
      (line, index) => (index > 0 ? '    ' : '') + line.trimEnd(),
    )
  })
}

/** By step: where its records come from, if that is not just the step that a preview shows before it. */
function inputsOf({ graph }: Plan): Map<string, string[]> {
  const nodes = stepNodesOf(graph)
  const isPlain = ({ inputs }: StepNode, index: number): boolean =>
    inputs.length === 1 && inputs[0].from === (nodes[index - 1]?.id ?? 0)
  const others = nodes.filter((node, index) => !isPlain(node, index))
  return new Map(others.map(({ step, inputs }) => [step.name, inputs.map(edge => nameOfNode(graph.nodes[edge.from]))]))
}

export function previewTable(preview: Preview, plan: Plan): string {
  const [steps, from] = [stepsOf(plan).map(step => step.name), inputsOf(plan)]
  const inputs = preview.inputs.flatMap((input, index) =>
    'value' in input ? [{ label: labelOf(index + 1), value: input.value }] : [],
  )
  const failuresAt = (step: string): Preview['failures'] => preview.failures.filter(failure => failure.step === step)
  const sections = [
    [`input: ${plural(preview.inputs.length, 'record')}`, ...valueTable(inputs), ...failureLines(failuresAt('source'))],
  ]
  for (const step of steps) {
    const lines = preview.steps
      .filter(each => each.step === step)
      .map(({ record, value, before }) => ({ label: labelOf(record), value, before }))
    const failures = failuresAt(step)
    sections.push([
      `step ${printable(step)}: ${plural(lines.length, 'result')}, ${plural(failures.length, 'error')}${from.has(step) ? printable(` (after ${from.get(step)?.join(' and ')})`) : ''}`,
      ...valueTable(lines),
      ...failureLines(failures),
    ])
  }
  const sinks = [...new Set(preview.results.map(result => result.topic ?? result.sink))]
  const counts = sinks.map(
    sink =>
      `${plural(preview.results.filter(result => (result.topic ?? result.sink) === sink).length, 'result')}${sink === DEFAULT_SINK ? '' : ` to ${sink}`}`,
  )
  const unwritten = preview.failures.filter(failure => failure.step !== 'source' && !steps.includes(failure.step))
  sections.push([
    `output: ${[...counts, plural(preview.failures.length, 'dead letter')].join(', ')}`,
    ...failureLines(unwritten),
    'Nothing was written. * marks a change.',
  ])
  return sections.map(lines => lines.join('\n')).join('\n\n')
}

export function previewJson(preview: Preview, plan: Plan): string {
  const [steps, from] = [stepsOf(plan).map(step => step.name), inputsOf(plan)]
  const errorsOf = (failures: Preview['failures']): object[] =>
    failures.map(({ code, reason, record, step }) => ({
      code,
      reason,
      ...(steps.includes(step) ? {} : { step, record }),
    }))
  return stringifyJson({
    input: preview.inputs.filter(input => 'value' in input).map(input => input.value),
    steps: steps.map(name => ({
      name,
      after: from.get(name),
      results: preview.steps.filter(each => each.step === name).map(each => each.value),
      errors: errorsOf(preview.failures.filter(failure => failure.step === name)),
    })),
    errors: errorsOf(preview.failures.filter(failure => !steps.includes(failure.step))),
  })
}

type Fate = { results: Omit<Preview['results'][number], 'record'>[]; errors: { code: string; reason: string }[] }

interface Difference {
  record: number | undefined
  place: string
  input: unknown
  old: Fate
  new: Fate
}

/** The records for which two versions of a pipeline give different outcomes. All aggregates together count as one more record. */
export function differences(old: Preview, current: Preview): Difference[] {
  const fateOf = ({ results, failures }: Preview, number: number | undefined): Fate => ({
    results: results.filter(each => each.record === number).map(({ record: _, ...result }) => result),
    errors: failures.filter(each => each.record === number).map(({ code, reason }) => ({ code, reason })),
  })
  const all = [
    ...current.inputs.map((input, index) => ({ record: index + 1, ...input })),
    { record: undefined, place: 'aggregates', value: undefined },
  ]
  return all
    .map(({ record, place, value }) => ({
      record,
      place,
      input: value,
      old: fateOf(old, record),
      new: fateOf(current, record),
    }))
    .filter(each => !isDeepStrictEqual(each.old, each.new))
}

export function differencesText(found: Difference[], total: number): string {
  const sections = found.map(({ record, place, old, new: current }) => {
    const flat = (fate: Fate): unknown[] => [
      ...fate.results.map(({ sink, topic, key, headers, value }) => ({
        ...Object.fromEntries(cellsOf(value)),
        '(sink)': topic ?? sink,
        '(key)': key,
        '(headers)': headers,
      })),
      ...fate.errors.map(({ code, reason }) => ({ '(dead letter)': `${code}: ${reason}` })),
    ]
    const [then, now] = [flat(old), flat(current)].map(rows => (rows.length > 0 ? rows : [{ '(dropped)': true }]))
    const lines = [
      ...then.map((value, index) => ({ label: 'old', value, before: now[index] ?? {} })),
      ...now.map((value, index) => ({ label: 'new', value, before: then[index] ?? {} })),
    ]
    return [printable(`record ${labelOf(record)} (${place})`), ...valueTable(lines)].join('\n')
  })
  return [...sections, `${found.filter(each => each.record).length} of ${plural(total, 'record')} differ.`].join('\n\n')
}
