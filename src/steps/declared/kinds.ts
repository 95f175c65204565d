/** The steps that are written wholly in the pipeline file. */

import { z } from 'zod'
import { fieldPath } from '../../api/define.js'
import { parsePath } from '../../api/fields.js'
import { expression } from '../../common/settings/keys.js'
import { suggest } from '../../common/text/suggest.js'
import { parseJson } from '../../formats/json/parse.js'
import { defineStep } from '../contract/kind.js'
import { assigning, type Evaluate, eachRow, evaluator, usesOf } from '../runtime/each-row.js'
import { compileExpression } from '../runtime/expression.js'

export const filter = defineStep({
  name: 'filter',
  keys: () => ({ filter: expression.describe('Keeps the records for which an expression holds.') }),
  programText: ['filter'],
  compile: async (step, { file, at }) => ({ test: compileExpression(file, [...at, 'filter'], step.filter), makes: [] }),
  async build({ name, test }) {
    const holds = evaluator(test)
    return eachRow(name, usesOf(name, [test]), row => Boolean(holds(row.record)))
  },
})

function constant(json: string): Evaluate {
  const value = parseJson(json)
  return typeof value === 'object' ? () => parseJson(json) : () => value
}

export const set = defineStep({
  name: 'set',
  keys: () => ({ set: z.record(fieldPath, z.unknown()).describe('Sets fields to constants.') }),
  async compile(step, { at, json }) {
    const edits = Object.entries(step.set).map(([path, value]) => ({
      set: parsePath(path),
      json: json([...at, 'set', path], value),
    }))
    return { edits, makes: edits.map(edit => edit.set), values: edits.map(edit => edit.json) }
  },
  build: async ({ name, makes, values }) =>
    assigning(
      name,
      usesOf(name, [], makes),
      makes.map((path, index) => [path, constant(values[index])]),
    ),
})

export const compute = defineStep({
  name: 'compute',
  keys: () => ({ compute: z.record(fieldPath, expression).describe('Sets fields to expressions, in order.') }),
  programText: ['compute'],
  compile: async (step, { file, at }) => ({
    makes: Object.keys(step.compute).map(parsePath),
    values: Object.entries(step.compute).map(([path, code]) => compileExpression(file, [...at, 'compute', path], code)),
  }),
  build: async ({ name, makes, values }) =>
    assigning(
      name,
      usesOf(name, values, makes),
      makes.map((path, index) => [path, evaluator(values[index])]),
    ),
})

export const remove = defineStep({
  name: 'remove',
  keys: () => ({ remove: z.union([fieldPath, z.array(fieldPath)]).describe('Removes fields.') }),
  async compile(step) {
    const hides = [step.remove].flat().map(parsePath)
    return { hides, makes: [], edits: hides.map(path => ({ remove: path })) }
  },
  build: async ({ name, hides }) =>
    assigning(
      name,
      usesOf(name, [], hides),
      hides.map(path => [path, () => undefined]),
    ),
})

export const to = defineStep({
  name: 'to',
  keys: () => ({ to: z.string().describe('Names the sink for the records that reach it.') }),
  async compile({ to: sink }, { file, at, sinks }) {
    if (!sinks.includes(sink)) file.report([...at, 'to'], `no sink named "${sink}". ${suggest(sink, sinks)}`)
    return { sink, makes: [] }
  },
  build: async ({ name, sink }) =>
    eachRow(name, [], row => {
      row.sink = sink
      return true
    }),
})
