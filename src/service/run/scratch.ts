import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { shortPath } from '../../common/host/paths.js'
import { consumerGroupOf, hasState, needsStore, type Plan, stepsOf } from '../../config/plan/plan.js'
import { tryLock, writing } from '../../connectors/files/disk.js'
import { discardUntrustedStore } from '../../core/state/manifest.js'
import { claimStore, type StorePlace } from '../../core/state/store-files.js'
import type { Reporter } from '../../model/ports.js'
import { lastingId } from '../wiring/names.js'

const PREFIX = 'millrace-state-'
const LOCK = 'owner.lock'
/** A directory this new may not have been locked yet. */
const GRACE_MS = 10_000

/** A killed run cannot remove its own directory, so the next run does. */
function removeOrphans(parent: string): void {
  for (const path of readdirSync(parent)
    .filter(name => name.startsWith(PREFIX))
    .map(name => join(parent, name))) {
    try {
      const isOld = existsSync(join(path, LOCK)) && Date.now() - statSync(join(path, LOCK)).mtimeMs > GRACE_MS
      const unlock = isOld && tryLock(join(path, LOCK))
      if (!unlock) continue
      unlock()
      rmSync(path, { recursive: true, force: true })
    } catch {
      // The directory is another user's, or another run has just removed it.
    }
  }
}

export interface Scratch {
  place: StorePlace
  /** Set if the store outlives the run: the tables that it is laid out for. */
  layout?: string
  remove(): void
}

function claimed(directory: string, remove: () => void): Scratch {
  const { release, ...place } = claimStore(directory)
  return {
    place,
    remove() {
      release()
      remove()
    },
  }
}

/** Claims a store directory that outlives the run. Replicas that share a disk each take the first directory that is free. */
function keep(parent: string, plan: Plan, reporter: Pick<Reporter, 'warn'>): Scratch {
  const layout = JSON.stringify(plan.stages.map(stage => stage.tables.map(({ name, topic }) => [name, topic])))
  for (let number = 0; ; number++) {
    const path = join(
      parent,
      ['millrace', consumerGroupOf(plan).slice(0, 120), lastingId()?.slice(-100), number]
        .filter(part => part !== undefined)
        .join('.'),
    )
    mkdirSync(path, { recursive: true })
    const unlock = tryLock(join(path, LOCK))
    if (!unlock) continue
    const fault = discardUntrustedStore(path, layout)
    if (fault)
      reporter.warn(
        `the state in ${shortPath(path)} is thrown away, since ${fault}. It will be rebuilt from the changelogs.`,
      )
    for (const name of readdirSync(path))
      if (!/\.(mdb|json|lock)$/.test(name)) rmSync(join(path, name), { recursive: true, force: true })
    return { ...claimed(path, unlock), layout }
  }
}

/** A directory for the store and for what SQL spills. It is made only if the pipeline needs one. */
export async function makeScratch(plan: Plan, mayKeep: boolean, reporter: Pick<Reporter, 'warn'>): Promise<Scratch> {
  const { source, resources } = plan.settings
  const parent = resources.stateDirectory ?? tmpdir()
  if (!needsStore(plan) && !stepsOf(plan).some(step => step.runsQueries))
    return { place: { directory: parent, identity: '' }, remove() {} }
  return writing(parent, async () => {
    mkdirSync(parent, { recursive: true })
    removeOrphans(parent)
    if (mayKeep && resources.stateDirectory && source.topics && hasState(plan)) return keep(parent, plan, reporter)
    const path = mkdtempSync(join(parent, PREFIX))
    const unlock = tryLock(join(path, LOCK))
    return claimed(path, () => {
      unlock?.()
      rmSync(path, { recursive: true, force: true })
    })
  })
}
