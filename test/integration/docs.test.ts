import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { withTables } from '../../scripts/reference.js'
import { EXIT } from '../../src/cli/exit.js'
import { API_VALUES } from '../../src/config/compile/modules.js'
import { headersOf } from '../../src/core/dead-letters/as-headers.js'
import * as api from '../../src/index.js'
import { FAILURE_CODES } from '../../src/model/piece.js'
import { Folder, fileJob, MAIN, Process, ROOT, SLOW, uniqueName } from '../support/millrace.js'
import { hasPostgres, LocalPostgres } from '../support/postgres.js'
import { asRecords, noBroker, noRegistry, sharedBroker } from '../support/topic-job.js'

const read = path => readFileSync(join(ROOT, path), 'utf8')
const PAGES = [
  'README.md',
  'CONTRIBUTING.md',
  ...readdirSync(`${ROOT}docs`)
    .filter(name => name.endsWith('.md'))
    .map(name => `docs/${name}`),
]
const blocksOf = (page, language) =>
  Array.from(read(page).matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, 'gms')), match => match[1])

/** A folder in which `npx millrace` and `import 'millrace'` work. */
function project(files = {}) {
  const folder = new Folder({ 'package.json': '{}', ...files })
  mkdirSync(folder.path('node_modules/.bin'), { recursive: true })
  symlinkSync(ROOT, folder.path('node_modules/millrace'))
  symlinkSync(MAIN, folder.path('node_modules/.bin/millrace'))
  return folder
}

async function shell(folder, line, env = {}) {
  const result = await new Process('sh', ['-c', line], { cwd: folder.root, env }).done
  expect(result, line).toMatchObject({ status: 0 })
  return result.stdout
}

/** Runs the commands of a `console` block, each of which must print the lines under it. */
async function follow(folder, block, env = {}) {
  for (const session of block.split(/^\$ /m).slice(1)) {
    const [command, ...shown] = session.trimEnd().split('\n')
    const printed = await shell(folder, command, env)
    for (const line of shown) expect(printed, command).toContain(line)
  }
}

test.each(PAGES)('%s has true links, and tables that are up to date', page => {
  const text = read(page)
  for (const [, path, anchor] of text.matchAll(/\]\(([^)#]*)(?:#([^)]*))?\)/g)) {
    const target = path ? join(dirname(page), path) : page
    expect(existsSync(join(ROOT, target)), target).toBe(true)
    const anchors =
      anchor &&
      Array.from(read(target).matchAll(/^#+ (.*)/gm), ([, title]) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      )
    if (anchor) expect(anchors).toContain(anchor)
  }
  expect(withTables(text), 'run: npm run docs').toBe(text)
})

/** A bare name must stand as a whole word in code, so that prose cannot document it by chance. */
const isNamed = (name, text) =>
  /^\w+$/.test(name)
    ? text.match(/```.*?```|`[^`]+`|^#+ \w+$/gms).some(code => new RegExp(`\\b${name}\\b`).test(code))
    : text.includes(name)

test('every header, code, variable, export, built-in and alert is documented', () => {
  const letter = {
    code: '',
    reason: '',
    step: '',
    stack: 's',
    pipeline: '',
    place: 0,
    lastPlace: 0,
    timestamp: 0,
    attempts: 1,
    version: 1,
    omitted: true,
    checksum: 0,
    replayable: false,
    carried: '',
    sourceName: '',
    headers: [],
  }
  const sources = [
    { topic: '', partition: 0 },
    { file: '', columns: [], delimiter: ',', schema: '', namespaces: '' },
  ]
  const source = readdirSync(`${ROOT}src`, { recursive: true })
    .filter(name => name.endsWith('.ts'))
    .map(name => read(`src/${name}`))
    .join('')
  const wanted = {
    'operations.md': sources
      .flatMap(each => headersOf({ ...letter, source: each }).map(header => `\`${header.key}\``))
      .concat(read('deploy/prometheus/alerts.yml').match(/(?<=alert: )\w+/g)),
    'guarantees.md': FAILURE_CODES.map(code => `\`${code}\``),
    'configuration.md': [
      ...Object.values(EXIT).map(code => `| \`${code}\` |`),
      ...source.match(/(?<=process\.env\.)[A-Z_]+/g),
    ],
    'transformers.md': [
      ...Object.keys(api),
      ...readdirSync(`${ROOT}transformers`).map(name => `| \`${name.split('.')[0]}\` |`),
    ],
  }
  for (const [page, names] of Object.entries(wanted))
    expect(
      names.filter(name => !isNamed(name, read(`docs/${page}`))),
      page,
    ).toEqual([])
  expect(API_VALUES.toSorted()).toEqual(Object.keys(api).sort())
})

test('the modules in the docs type-check and run', SLOW, async () => {
  for (const code of blocksOf('docs/transformers.md', 'ts')) {
    const job = fileJob(
      { 'in/a.jsonl': '{"email":"a@example.com","body":"mill"}\n', 'step.ts': code },
      { steps: [{ transformer: './step.ts' }] },
    )
    await job.run('check', 'pipeline.yaml')
    expect((await job.run()).stdout).toContain('1 in, 1 out')
  }
  await shell(project({ 'own.mjs': blocksOf('docs/transformers.md', 'js')[0] }), 'node own.mjs')
})

test('the README’s commands for a new pipeline work', SLOW, async () => {
  const folder = project()
  const commands = read('README.md').match(/^npx millrace .*/gm)
  expect(await shell(folder, commands.join(' && '))).toContain('3 in, 2 out')
})

describe.skipIf(noBroker)('with a broker', () => {
  const shared = sharedBroker()

  test('the tutorial’s files and commands give the lines that it shows', SLOW, async () => {
    const prefix = `${uniqueName()}-`
    const folder = project()
    for (const [, before, language, body] of read('docs/tutorial.md').matchAll(/(.*?)^```(\w+)\n(.*?)^```/gms)) {
      if (language === 'console') await follow(folder, body)
      else folder.write({ [/`([^`]+)`:\s*$/.exec(before)[1]]: body.replaceAll('taxi-', prefix) })
    }
    expect((await shared.client.values(`${prefix}hours`)).map(hour => hour.takings)).toEqual([23.5, 20])
  })

  const recipes = read('docs/recipes.md').split(/^## /m).slice(1)
  test.for(recipes.map(recipe => [recipe.split('\n')[0], recipe]))(
    'the recipe "%s" works',
    SLOW,
    async ([, recipe], { skip }) => {
      skip((recipe.includes('DATABASE_URL') && !hasPostgres) || (recipe.includes('schemaRegistry') && noRegistry))
      const folder = project()
      const env = { PREFIX: `${uniqueName()}-` }
      cpSync(ROOT + /\.\.\/(examples\/\w+)/.exec(recipe)[1], folder.root, {
        recursive: true,
        filter: path => !/\/(out|dead)$/.test(path),
      })
      if (recipe.includes('DATABASE_URL')) {
        const postgres = await LocalPostgres.create()
        onTestFinished(() => postgres.remove())
        await postgres.start()
        env.DATABASE_URL = postgres.url
        symlinkSync(join(ROOT, 'node_modules/pg'), folder.path('node_modules/pg'))
      }
      await follow(folder, /^```console\n(.*?)^```/ms.exec(recipe)[1], env)
    },
  )

  test('the README’s first pipeline runs', async () => {
    const name = uniqueName()
    for (const end of ['', '-totalled', '-dead']) await shared.client.create(name + end)
    await shared.client.send(name, asRecords([{ quantity: 0 }, { quantity: 2, priceCents: 3 }]))
    const run = new Folder({
      'total.ts': blocksOf('README.md', 'ts')[0],
      'pipeline.yaml': blocksOf('README.md', 'yaml')[0].replaceAll('orders', name),
    }).start()
    await run.until(
      async () =>
        (await shared.client.values(`${name}-totalled`))[0]?.totalCents === 6 &&
        (await shared.client.read(`${name}-dead`)).length === 1,
    )
  })

  test.each([
    ['on Kafka', {}],
    ['from files', { KAFKA_BROKERS: '', DOCKER_HOST: 'unix:///absent', PATH: '/absent' }],
  ])('the demo behind npm start runs %s', SLOW, async (where, env) => {
    const { status, stdout } = await new Process(process.execPath, ['--import', 'tsx', 'scripts/demo.ts'], { env }).done
    expect([status, stdout]).toEqual([
      0,
      expect.stringMatching(
        /Some results.*Visa.*Credit card number is missing.*5,000 in.*Fares by the hour.*2024-01-15T01/s,
      ),
    ])
    expect(stdout).toContain(env.PATH && !stdout.includes('from Docker') ? where : 'on Kafka')
  })
})
