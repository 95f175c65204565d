import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { hasState, type Plan, stepsOf } from '../config/compile/plan.js'
import { tryLock, writing } from '../connectors/files/disk.js'

const PREFIX = 'millrace-state-'
const LOCK = 'owner.lock'
/** A directory this new may not have been locked yet. */
const GRACE_MS = 10_000

/** A killed run cannot clear up after itself, so the next one does. */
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
      // It is another user's, or another run has just removed it.
    }
  }
}

/** A directory for the store and for what SQL spills. It is made only if the pipeline needs one. */
export async function makeScratch(plan: Plan): Promise<{ path: string; remove(): void }> {
  const parent = plan.settings.resources.stateDirectory ?? tmpdir()
  if (!hasState(plan) && plan.datasets.length === 0 && !stepsOf(plan).some(step => step.runsQueries))
    return { path: parent, remove() {} }
  return writing(parent, async () => {
    mkdirSync(parent, { recursive: true })
    removeOrphans(parent)
    const path = mkdtempSync(join(parent, PREFIX))
    const unlock = tryLock(join(path, LOCK))
    return {
      path,
      remove() {
        unlock?.()
        rmSync(path, { recursive: true, force: true })
      },
    }
  })
}
