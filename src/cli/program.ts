import { readFileSync } from 'node:fs'
import { Command, InvalidArgumentError, Option } from 'commander'
import { packagePath } from '../common/host/package-root.js'
import { FAILURE_CODES } from '../model/piece.js'
import { withDebugger, withEnvFile } from './shared-flags.js'

function positive(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('It must be a whole number above 0.')
  return Number(text)
}

function duration(text: string): number {
  const [, amount, unit = 's'] = /^(\d+(?:\.\d+)?)(ms|s|m)?$/.exec(text) ?? []
  const ms = Math.ceil(Number(amount) * ({ ms: 1, s: 1000, m: 60_000 }[unit] as number))
  if (!(ms > 0 && ms < 2 ** 31)) throw new InvalidArgumentError('It must be a time such as 10s or 500ms.')
  return ms
}

const withFilters = (command: Command): Command =>
  command
    .addOption(new Option('--code <code>', 'only dead letters with this code').choices(FAILURE_CODES))
    .option('--step <name>', 'only dead letters from this step')
    .option('--since <time>', 'only dead letters written at or after this ISO time')
    .option('--until <time>', 'only dead letters written before this ISO time')

/** The commands and their flags. Each command's code is loaded only when it runs, and gives the exit code to `done`. */
export function createProgram(stopping: AbortSignal, done: (exitCode: number) => void): Command {
  const { version, description } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8'))
  const program = new Command('millrace')
    .description(description)
    .version(version)
    .exitOverride()
    .showHelpAfterError('(--help shows the usage)')
  program.addHelpText('after', '\nExample:\n  millrace init hello && millrace run hello/pipeline.yaml')
  const command = (parent: Command, usage: string, summary: string, example: string): Command => {
    const made = parent.command(usage).description(summary).addHelpText('after', `\nExample:\n  millrace ${example}`)
    if (/^(run|preview|test) /.test(usage)) withDebugger(made)
    return /<file>|\[path]/.test(usage) ? withEnvFile(made) : made
  }

  command(program, 'run <file>', 'run a pipeline or a workflow', 'run pipeline.yaml --from 2024-01-01 --to 2024-02-01')
    .option('--from <time>', 'backfill from this ISO time, using a separate consumer group')
    .option('--to <time>', 'backfill up to this ISO time (exclusive)')
    .action(async (file, flags) => done(await (await import('./run.js')).run(file, flags, stopping)))

  command(
    program,
    'preview <file>',
    'show what each step does to the first records, and write nothing',
    'preview pipeline.yaml --records 20 --against old.yaml',
  )
    .option('--records <count>', 'how many records', positive, 10)
    .addOption(
      new Option('--timeout <time>', 'how long to wait for a topic’s records')
        .argParser(duration)
        .default(10_000, '10s'),
    )
    .option('--latest', 'take a topic’s newest records, not its first')
    .option('--input <file>', 'take each source’s records from this file')
    .option('--against <file>', 'show only the records on which this older pipeline differs')
    .option('--json', 'print JSON')
    .action(async (file, flags) => done(await (await import('./preview.js')).preview(file, flags, stopping)))

  command(
    program,
    'check <file>',
    'validate a pipeline’s configuration, code, topics and schemas without running it',
    'check pipeline.yaml --offline',
  )
    .option('--offline', 'do not reach Kafka or the registry')
    .option('--verbose', 'also say whether JSON is parsed whole, or only the fields in use')
    .option('--no-types', 'do not check the types of modules and inline code')
    .action(async (file, flags) => done(await (await import('./check.js')).check(file, flags, stopping)))

  command(
    program,
    'test [path]',
    'run the tests in *.cases.yaml files, without a Kafka broker',
    'test pipelines/',
  ).action(async (path, flags) => done(await (await import('./test.js')).test(path ?? '.', flags, stopping)))

  command(
    program,
    'types <file>',
    'write TypeScript types for a pipeline’s schemas',
    'types pipeline.yaml --output types.ts',
  )
    .option('-o, --output <file>', 'write them to this file, and do not print them')
    .action(async (file, flags) => done(await (await import('./types.js')).types(file, flags, stopping)))

  command(
    program,
    'dev <file>',
    'watch for changes, and rerun the type check, tests and preview on each save (writes nothing)',
    'dev pipeline.yaml',
  )
    .option('--records <count>', 'how many records to preview', positive, 10)
    .option('--latest', 'take a topic’s newest records, not its first')
    .option('--input <file>', 'take each source’s records from this file')
    .action(async (file, flags) => done(await (await import('./dev.js')).dev(file, flags, stopping)))

  command(
    program,
    'topics <file>',
    'show the topics that a pipeline needs, and what is missing or wrong',
    'topics pipeline.yaml --create --partitions 6',
  )
    .option('--create', 'create the missing ones, with the right settings')
    .option(
      '--partitions <count>',
      'number of partitions for new topics (default: same as the source, or the cluster’s default)',
      positive,
    )
    .action(async (file, flags) => done(await (await import('./topics.js')).topics(file, flags, stopping)))

  command(
    program,
    'send <file> [data]',
    'write a file’s records, or standard input, to the source topic',
    'send pipeline.yaml orders.csv --key id',
  )
    .option('--key <field>', 'key each record by this field')
    .option('--format <format>', 'the format of the data (default: by its extension, or JSON)')
    .option('--topic <name>', 'which topic, if the pipeline reads several')
    .action(async (file, data, flags) => done(await (await import('./send.js')).send(file, data, flags, stopping)))

  command(
    program,
    'tail <file>',
    'show the newest committed results, oldest first',
    'tail pipeline.yaml --records 20 --follow',
  )
    .option('-n, --records <count>', 'how many records', positive, 10)
    .option('-f, --follow', 'go on showing new ones')
    .addOption(new Option('--source', 'show the source’s records').conflicts('sink'))
    .option('--sink <name>', 'show this sink’s results')
    .option('--json', 'print one JSON object a line')
    .action(async (file, flags) => done(await (await import('./tail.js')).tail(file, flags, stopping)))

  command(
    program,
    'lag <file>',
    'show the consumer lag of each partition, and the group member it is assigned to',
    'lag pipeline.yaml',
  )
    .option('--json', 'print one JSON object a line')
    .action(async (file, flags) => done(await (await import('./lag.js')).lag(file, flags, stopping)))

  const dlq = command(program, 'dlq', 'list and replay records in the dead letter queue', 'dlq list pipeline.yaml')
  withFilters(
    command(
      dlq,
      'list <file>',
      'show the dead letters that have not been replayed',
      'dlq list pipeline.yaml --code transform_threw',
    ),
  )
    .option('--limit <count>', 'show at most this many dead letters (default: 50, or all with --json)', positive)
    .option('--json', 'print one JSON object a line')
    .action(async (file, flags) => done(await (await import('./dlq.js')).list(file, flags, stopping)))
  withFilters(
    command(
      dlq,
      'replay <file>',
      'reprocess dead letters with the current version of the pipeline',
      'dlq replay pipeline.yaml --step card-type --dry-run',
    ),
  )
    .option('--dry-run', 'show what the replay would do, without writing anything')
    .action(async (file, flags) => done(await (await import('./dlq.js')).replay(file, flags, stopping)))

  command(
    program,
    'reset <file>',
    'reset a stopped pipeline’s offsets (or file checkpoint) and clear its state',
    'reset pipeline.yaml --to earliest',
  )
    .requiredOption('--to <place>', 'earliest, latest, current or an ISO time')
    .option('--keep-state', 'keep the state as it is')
    .option('--yes', 'do not ask first')
    .action(async (file, flags) => done(await (await import('./reset.js')).reset(file, flags, stopping)))

  command(program, 'init <directory>', 'make a small working pipeline to start from', 'init hello').action(
    async directory => done((await import('./init.js')).init(directory)),
  )
  return program
}
