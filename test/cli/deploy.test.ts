import { execFileSync } from 'node:child_process'
import { cpSync, readFileSync } from 'node:fs'
import { relative } from 'node:path'
import { StatefulSet } from 'kubernetes-models/apps/v1'
import { PodDisruptionBudget } from 'kubernetes-models/policy/v1'
import { ConfigMap, Service } from 'kubernetes-models/v1'
import picomatch from 'picomatch'
import { expect, test } from 'vitest'
import { parse, parseAllDocuments } from 'yaml'
import { hasCommand } from '../support/java.js'
import { Folder, filePipeline, Process, ROOT, SLOW } from '../support/millrace.js'

const read = path => readFileSync(ROOT + path, 'utf8')
const run = (command, ...args) => execFileSync(command, args, { cwd: ROOT, encoding: 'utf8' })

test.skipIf(!hasCommand('promtool'))(
  'the Prometheus configuration is valid, and the alerts fire when they should',
  SLOW,
  () => {
    expect(run('promtool', 'check', 'config', 'deploy/prometheus/prometheus.yml')).toContain('SUCCESS')
    expect(run('promtool', 'test', 'rules', 'deploy/prometheus/alerts.test.yml')).toContain('SUCCESS')
  },
)

test.skipIf(!hasCommand('docker-compose'))('the Compose file is valid, and Millrace can be scaled', SLOW, () => {
  expect(parse(run('docker-compose', 'config')).services.millrace).not.toHaveProperty('ports')
})

test.skipIf(!hasCommand('kustomize'))('the Kubernetes manifests render, and fit the API’s schemas', SLOW, () => {
  const objects = parseAllDocuments(run('kustomize', 'build', 'deploy/kubernetes')).map(document => document.toJS())
  const only = kind => objects.find(object => object.kind === kind)
  for (const [kind, Model] of Object.entries({ StatefulSet, Service, ConfigMap, PodDisruptionBudget }))
    new Model(only(kind)).validate()
  expect(only('StatefulSet').spec.template.spec.volumes[0].configMap.name).toBe(only('ConfigMap').metadata.name)
  expect(only('ScaledObject').spec.triggers[0].metadata.query).toContain(
    parse(only('ConfigMap').data['pipeline.yaml']).name,
  )
  expect(only('PrometheusRule').spec, 'run: npm run docs').toEqual(parse(read('deploy/prometheus/alerts.yml')))
  expect(only('PodMonitor').spec.selector).toEqual(only('StatefulSet').spec.selector)
})

test.each([
  'deploy/kubernetes/pipeline.yaml',
  'examples/taxi/pipeline.yaml',
  'examples/taxi/feed.yaml',
  'examples/running-count/workflow.yaml',
])('%s passes check --offline', SLOW, async file => {
  expect((await new Folder().run('check', ROOT + file, '--offline')).stdout).toContain('is fine')
})

test('the image’s steps work in clean folders, and its command runs, is healthy and stops', {
  ...SLOW,
  timeout: 600_000,
}, async () => {
  const [build, image] = [
    new Folder(),
    new Folder({
      'pipeline/pipeline.yaml': filePipeline({ source: { watch: true }, steps: [{ transformer: 'identity' }] }),
      'pipeline/in/a': '{}\n',
    }),
  ]
  const ignored = picomatch(read('.dockerignore').trim().split('\n'), { dot: true })
  const argumentsOf = {}
  for (const [, instruction, rest] of read('deploy/Dockerfile').matchAll(/^([A-Z]+) (.*)$/gm)) {
    argumentsOf[instruction] = rest
    if (rest === '. .')
      cpSync(ROOT, build.root, { recursive: true, filter: path => !ignored(relative(ROOT, path) || 'root') })
    else if (instruction === 'COPY')
      cpSync(build.path(rest.split(' ')[1].replace('/app/', '')), image.path(`app/${rest.split(' ')[2]}`), {
        recursive: true,
        verbatimSymlinks: true,
      })
    else if (instruction === 'RUN')
      expect(await new Process('sh', ['-c', rest], { cwd: build.root }).done).toMatchObject({ status: 0 })
  }
  const [command, ...args] = [...JSON.parse(argumentsOf.ENTRYPOINT), ...JSON.parse(argumentsOf.CMD)].map(part =>
    part.startsWith('/') ? image.root + part : part,
  )
  const container = new Process(command, args, { cwd: image.path('app') })
  await container.until(async () => (await container.metric('millrace_records_out_total')) === 1)
  const [node, ...check] = JSON.parse(
    argumentsOf.HEALTHCHECK.replace(/.*CMD /, '').replace('http://127.0.0.1:9464', await container.url('')),
  )
  expect((await new Process(node, check).done).status).toBe(0)
  expect((await container.kill('SIGTERM')).status).toBe(0)
  expect((await new Process(node, check).done).status).toBe(1)
})
