import { readdir, readFile, rm } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { Invalid, pathFault } from '../../common/errors.js'
import { shortPath } from '../../common/host/paths.js'
import type { Checkpoint } from './checkpoint.js'
import { withFile, writing } from './disk.js'
import type { StageStorage } from './stages.js'
import type { StoredStages } from './stored-stages.js'
import { noStages } from './stored-stages.js'

/**
 * Storage for the stages of a directory source. Positions are in the checkpoint, and the records between
 * stages are in files beside the checkpoint.
 */
export class Spool implements StageStorage {
  private readonly prefix: string

  constructor(private readonly checkpoint: Checkpoint) {
    this.prefix = `${checkpoint.path}.spool-`
  }

  get stored(): StoredStages {
    this.checkpoint.draft.stages ??= noStages()
    return this.checkpoint.draft.stages
  }

  changed(): void {
    this.checkpoint.changed = true
  }

  /** Does not sync the directory, since saving the checkpoint does that. */
  write(name: string, bytes: Buffer): Promise<void> {
    const path = this.prefix + name
    return writing(path, () => withFile(path, 'w', handle => handle.writeFile(bytes).then(() => handle.sync())))
  }

  read(name: string): Promise<Buffer> {
    return readFile(this.prefix + name).catch(error => {
      throw new Invalid(
        `cannot read ${shortPath(this.prefix + name)}, which its checkpoint needs: ${pathFault(error)}. Restore it, or run millrace reset.`,
      )
    })
  }

  remove(name: string): Promise<void> {
    return rm(this.prefix + name, { force: true })
  }

  async keepOnly(names: string[]): Promise<void> {
    const [directory, start] = [dirname(this.prefix), basename(this.prefix)]
    for (const file of await readdir(directory))
      if (file.startsWith(start) && !names.includes(file.slice(start.length))) await rm(join(directory, file))
  }
}
