// The tables in docs/ that come from the code. `npm run docs` writes them, and a test checks that they are up to date.

import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { z } from 'zod'
import { createProgram } from '../src/cli/program.js'
import { pipelineSchema, workflowSchema } from '../src/config/schema.js'
import { METRICS } from '../src/service/observability/metrics.js'
import { casesSchema } from '../src/tools/cases/schema.js'
import { apiReference } from './api-reference.js'

const table = (header, rows) =>
  [header, header.map(() => '---'), ...rows]
    .map(cells => `| ${cells.map(cell => cell.replaceAll('|', '\\|')).join(' | ')} |`)
    .join('\n')
const code = text => `\`${text}\``

/** Keys whose own keys are listed under another. */
const SAME_AS = {
  'sinks.NAME': 'sink',
  'sources.NAME': 'source',
  'steps[].branch[]': 'steps[]',
  'datasets.NAME.kafka': 'kafka',
  'datasets.NAME.csv': 'source.csv',
  'datasets.NAME.xml': 'source.xml',
  'steps[].route[].steps[]': 'steps[]',
}

function keyRows(root, given, path = '') {
  const resolved = node => (node.$ref ? root.$defs[node.$ref.split('/').at(-1)] : node)
  const node = resolved(given)
  if (path in SAME_AS) {
    const own =
      path === 'sources.NAME' ? [[code(`${path}.steps`), '', `${node.properties.steps.description} As \`steps\`.`]] : []
    return [[code(`${path}.*`), '', `As ${code(`${SAME_AS[path]}.*`)}.`], ...own]
  }
  if (node.anyOf) return node.anyOf.flatMap(option => keyRows(root, option, path))
  if (node.items) return keyRows(root, node.items, `${path}[]`)
  if (!node.properties) return node.additionalProperties ? keyRows(root, node.additionalProperties, `${path}.NAME`) : []
  return Object.entries(node.properties).flatMap(([key, property]) => {
    const full = path ? `${path}.${key}` : key
    const { description, default: fallback, enum: choices } = { ...resolved(property), ...property }
    const given = fallback === undefined || fallback === '' || typeof fallback === 'object' ? '' : code(fallback)
    const shown = node.required?.includes(key) ? 'required' : given
    return description
      ? [
          [code(full), shown, description + (choices ? ` One of ${choices.map(code).join(', ')}.` : '')],
          ...keyRows(root, property, full),
        ]
      : []
  })
}

function keysOf(schema) {
  const root = z.toJSONSchema(schema, { io: 'input' })
  return table(['Key', 'Default', 'Meaning'], keyRows(root, root))
}

/** The page explains these once. */
const SHARED_FLAG = /^--(env-file|inspect)/

function commandRows(command, prefix = '') {
  const usage = [
    prefix + command.name(),
    ...command.registeredArguments.map(each => (each.required ? `<${each.name()}>` : `[${each.name()}]`)),
  ].join(' ')
  if (command.commands.length > 0)
    return command.commands.flatMap(each => commandRows(each, command.parent ? `${usage} ` : ''))
  const defaultOf = option =>
    option.defaultValue === undefined || option.negate
      ? ''
      : ` (default: ${option.defaultValueDescription ?? option.defaultValue})`
  return [
    [code(usage), '', command.description()],
    ...command.options
      .filter(option => !SHARED_FLAG.test(option.flags))
      .map(option => ['', code(option.flags), option.description + defaultOf(option)]),
  ]
}

const TABLES = {
  api: apiReference,
  pipeline: () => keysOf(pipelineSchema),
  workflow: () => keysOf(workflowSchema),
  cases: () => keysOf(casesSchema),
  commands: () => table(['Command', 'Flag', 'What it does'], commandRows(createProgram())),
  metrics: () =>
    table(
      ['Metric', 'Kind', 'Labels', 'Meaning'],
      Object.entries(METRICS).map(([name, { kind, labels = [], help }]) => [
        code(`millrace_${name}`),
        kind,
        labels.map(code).join(', '),
        help,
      ]),
    ),
}

const LANGUAGES = { yaml: 'yaml', js: 'js', mjs: 'js' }
const quoted = path =>
  `\`\`\`${LANGUAGES[path.split('.').at(-1)]}\n${readFileSync(new URL(`../${path}`, import.meta.url), 'utf8')}\`\`\``

export const withTables = page =>
  page
    .replace(
      /<!-- file: (\S+) -->.*?<!-- end -->/gs,
      (_, path) => `<!-- file: ${path} -->\n${quoted(path)}\n<!-- end -->`,
    )
    .replace(
      /<!-- generated: (\w+) -->.*?<!-- end -->/gs,
      (_, name) => `<!-- generated: ${name} -->\n${TABLES[name]()}\n<!-- end -->`,
    )

/** Kustomize cannot take a file's contents into an object, so the alerts are copied. */
const prometheusRule =
  alerts => `# For the Prometheus Operator. \`npm run docs\` writes this from deploy/prometheus/alerts.yml.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: { name: millrace }
spec:
${alerts.replace(/^(?=.)/gm, '  ')}`

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  writeFileSync(
    'deploy/kubernetes/monitoring/prometheus-rule.yaml',
    prometheusRule(readFileSync('deploy/prometheus/alerts.yml', 'utf8')),
  )
  for (const name of readdirSync('docs').filter(each => each.endsWith('.md')))
    writeFileSync(`docs/${name}`, withTables(readFileSync(`docs/${name}`, 'utf8')))
}
