import { grouped } from '../common/text/numbers.js'
import { printable } from '../common/text/printable.js'
import { renderTable } from '../common/text/table.js'
import { loadPlan } from '../config/compile/compile.js'
import { withRange } from '../config/plan/backfill.js'
import { consumerGroupOf } from '../config/plan/plan.js'
import { YamlFile } from '../config/yaml-file.js'
import { lagsOf } from '../tools/topics/lag.js'
import { EXIT, print } from './exit.js'
import { refuseDirectory, withCluster } from './with-cluster.js'

export async function lag(path: string, { json }: { json?: boolean }, stopping: AbortSignal): Promise<number> {
  const plan = withRange(await loadPlan(new YamlFile(path)), {})
  refuseDirectory(plan.settings.source, 'the source')
  const lags = await withCluster(plan, stopping, ({ plan: matched, cluster, monitor, signal }) =>
    lagsOf(cluster, matched, monitor, signal),
  )
  if (json) for (const each of lags) print(printable(JSON.stringify(each)))
  else {
    const rows = lags.map(({ topic, partition, offset, end, lag, owner, host }) => [
      topic,
      ...[partition, offset, end, lag].map(number => (number === null ? '-' : grouped(number))),
      owner ? `${owner.replace(/(-[\da-f]{8})[\da-f-]{28}$/, '$1')} at ${host}` : '-',
    ])
    print(renderTable(['topic', 'partition', 'offset', 'end', 'lag', 'owner'], rows))
    print(
      `\nThe group "${consumerGroupOf(plan)}" is ${grouped(lags.reduce((sum, each) => sum + each.lag, 0))} behind in all.`,
    )
  }
  return EXIT.ok
}
