import { type FSWatcher, watch } from 'node:fs'
import { dirname, join } from 'node:path'
import { codeOf, Fatal, pathFault } from '../../common/errors.js'
import { shortPath } from '../../common/host/paths.js'

/** An editor's save may be several writes. */
const SETTLE_MS = 40
const SOURCE_FILE = /^[^.#].*\.([cm]?[jt]s|json|ya?ml|proto|avsc)$/

/** Watches directories, since editors save by replacing a file, and a file that is missing may yet appear. */
export class Watcher {
  private readonly watchers = new Map<string, FSWatcher>()
  private readonly files = new Set<string>()
  private timer: NodeJS.Timeout | undefined

  constructor(private readonly onChange: (path: string) => void) {}

  add(files: Iterable<string>): void {
    for (const file of files) {
      const directory = dirname(file)
      this.files.add(file)
      if (this.watchers.has(directory) || directory.includes('node_modules')) continue
      try {
        const watcher = watch(directory, (_, name) => this.noteChange(directory, name ?? ''))
        this.watchers.set(
          directory,
          watcher.on('error', () => this.watchers.delete(directory)),
        )
      } catch (error) {
        if (codeOf(error) !== 'ENOENT') throw new Fatal(`cannot watch ${shortPath(directory)}: ${pathFault(error)}`)
      }
    }
  }

  close(): void {
    clearTimeout(this.timer)
    for (const watcher of this.watchers.values()) watcher.close()
  }

  private noteChange(directory: string, name: string): void {
    const path = join(directory, name)
    if (!SOURCE_FILE.test(name) && !this.files.has(path)) return
    clearTimeout(this.timer)
    this.timer = setTimeout(() => this.onChange(path), SETTLE_MS)
  }
}
