import { execFile, execFileSync } from 'node:child_process'
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { freePort } from './wait.js'

const VERSIONS = '/usr/lib/postgresql'
const BIN = (existsSync(VERSIONS) ? readdirSync(VERSIONS) : [])
  .map(version => join(VERSIONS, version, 'bin'))
  .find(bin => existsSync(join(bin, 'initdb')))

export const hasPostgres = BIN !== undefined

/** Debian's PostgreSQL on loopback, with its data in a temporary folder. It refuses to run as root. */
export class LocalPostgres {
  home = mkdtempSync(join(tmpdir(), 'millrace-postgres-'))
  owner = {}

  static async create() {
    const postgres = new LocalPostgres()
    if (process.getuid() === 0) {
      const [uid, gid] = ['-u', '-g'].map(flag => Number(execFileSync('id', [flag, 'postgres'])))
      postgres.owner = { uid, gid }
      chownSync(postgres.home, uid, gid)
    }
    postgres.port = await freePort()
    await postgres.tool('initdb', '--no-sync', '--no-locale', '--auth=trust', '--username=tester')
    return postgres
  }

  get url() {
    return `postgres://tester@127.0.0.1:${this.port}/postgres`
  }

  tool(name, ...args) {
    return promisify(execFile)(join(BIN, name), ['-D', this.home, ...args], { cwd: this.home, ...this.owner })
  }

  start() {
    const settings = `-h 127.0.0.1 -p ${this.port} -c unix_socket_directories= -c fsync=off`
    return this.tool('pg_ctl', 'start', '-l', join(this.home, 'log'), '-o', settings)
  }

  /** `mode` is smart, fast or immediate. A smart stop lasts until every client has left. */
  stop(mode) {
    return this.tool('pg_ctl', 'stop', '-m', mode)
  }

  async remove() {
    if (existsSync(join(this.home, 'postmaster.pid'))) await this.stop('immediate')
    rmSync(this.home, { recursive: true, force: true })
  }
}
