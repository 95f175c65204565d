import { readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { describe, expect, onTestFinished, test } from 'vitest'
import { between, Tables } from '../../dist/core/state/tables.js'
import { StoreLost } from '../../src/common/errors.js'
import { Conflicts } from '../../src/core/state/conflicts.js'
import * as prefixes from '../../src/core/state/key-prefixes.js'
import { LmdbStore } from '../../src/core/state/lmdb-store.js'
import { discardUntrustedStore, Manifest } from '../../src/core/state/manifest.js'
import { claimStore, explainWrite } from '../../src/core/state/store-files.js'
import {
  decodeCheckpoint,
  decodeManifest,
  encodeCheckpoint,
  encodeManifest,
} from '../../src/core/state/stored-layouts.js'
import { StatePartitions } from '../../src/core/tasks/state-partitions.js'
import { MemoryStore, newDisk } from '../simulation/memory-store.js'
import { planOf, runInMemory } from '../support/in-memory.js'
import { each, Folder, numbered } from '../support/millrace.js'

describe('a worker’s view of a table', () => {
  const TASK = { stage: 0, partition: 0 }
  function viewing() {
    const state = new StatePartitions({})
    const worker = () => new Tables(new MemoryStore(newDisk(false), false), ['t'])
    const job = (tables, writes = {}, keeps = true) => {
      tables.beginJob(structuredClone(state.viewFor(TASK, tables)))
      tables.beginAttempt()
      for (const [key, value] of Object.entries(writes)) tables.write(0, key, value)
      tables.endAttempt(keeps)
      state.add(TASK, tables.finishPiece())
      return tables.peek(() => Object.fromEntries(tables.entries(0, between('', '~'))))
    }
    state.beginSession()
    return { state, job, first: worker(), second: worker() }
  }

  test('has the writes that are on their way to a commit, even on another worker, and none of a failed attempt', () => {
    const { job, first, second } = viewing()
    job(first, { a: '1', b: '1' })
    expect(job(first, { a: '2' }, false)).toEqual({ a: '1', b: '1' })
    expect(job(second, { b: null, c: '3' })).toEqual({ a: '1', c: '3' })
  })

  test.each(['first', 'second'])('has no uncommitted write of an earlier session, on the %s worker', name => {
    const { state, job, ...workers } = viewing()
    job(workers.first, { a: '1' })
    state.beginSession()
    expect(job(workers[name])).toEqual({})
  })

  test('forgets an earlier session’s writes by itself, whatever it is told of them', () => {
    const { job, first, state } = viewing()
    job(first, { a: '1' })
    const view = state.viewFor(TASK, first)
    first.beginJob({ ...view, session: view.session + 1 })
    expect(first.peek(() => first.read(0, 'a'))).toBeUndefined()
  })
})

describe('a batch’s use of a table', () => {
  /** Each call is an action, a key, and the first and last input that it acts for. */
  function conflicts(...calls) {
    const found = new Conflicts()
    for (const [action, key, first, last = first] of calls) {
      found.actFor(first, last)
      found[action](0, key)
    }
    return found.found
  }

  test.each([
    ['a read of what a later record has written', true, ['write', 'k', 1], ['read', 'k', 0]],
    ['a write of what a later record has read', true, ['read', 'k', 1], ['write', 'k', 0]],
    ['a write of what a later record has written', true, ['write', 'k', 1], ['write', 'k', 0]],
    ['a scan after a later record’s write', true, ['write', 'k', 1], ['scan', undefined, 0]],
    ['a write after a later record’s scan', true, ['scan', undefined, 1], ['write', 'k', 0]],
    ['two steps that each have the whole batch', true, ['write', 'k', 0, 5], ['read', 'k', 0, 5]],
    ['records in their order', false, ['write', 'k', 0], ['read', 'k', 1], ['write', 'k', 1]],
    ['different keys', false, ['write', 'k', 1], ['read', 'other', 0]],
    ['reads alone', false, ['read', 'k', 1], ['read', 'k', 0]],
  ])('with %s is a conflict: %s', (_, isConflict, ...calls) => {
    expect(conflicts(...calls)).toBe(isConflict)
  })

  test.each([
    ['get', "context.table('t').put('k', v.n)", "v.saw = context.table('t').get('k')", [0, 1, 2]],
    ['scan', "context.table('t').put('k', v.n)", "v.saw = [...context.table('t').scan()][0][1]", [0, 1, 2]],
    ['put', "v.saw = context.table('t').get('k') ?? null", "context.table('t').put('k', v.n)", [null, 0, 1]],
  ])('gives what single records would, when a second step uses %s', async (_, one, other, saw) => {
    const plan = await planOf({ steps: [each(one, 'one'), each(other, 'other')], tables: { t: null } })
    expect((await runInMemory(plan, [numbered(3)])).out.map(value => value.saw)).toEqual(saw)
  })
})

describe('a store that a process has left', () => {
  function left(close) {
    const folder = new Folder({ 'data.mdb': 'pages' })
    const manifest = new Manifest(folder.root, 'layout')
    manifest.around(() => folder.write({ 'data.mdb': 'more pages' }))
    if (close) manifest.close()
    const edit = change =>
      writeFileSync(
        folder.path('seal.json'),
        JSON.stringify({ ...JSON.parse(readFileSync(folder.path('seal.json'))), ...change }),
      )
    const reboot = () => JSON.parse(readFileSync(folder.path('seal.json'))).boot && edit({ boot: 'an earlier boot' })
    return { folder, edit, reboot, fault: (layout = 'layout') => discardUntrustedStore(folder.root, layout) }
  }

  test.skipIf(process.platform !== 'linux')('is trusted after a kill, since the system still has its writes', () => {
    expect(left(false).fault()).toBeUndefined()
  })

  test('is trusted after a reboot only if it was closed', () => {
    const [closed, killed] = [left(true), left(false)]
    for (const { reboot } of [closed, killed]) reboot()
    expect([closed.fault(), killed.fault()]).toEqual([undefined, 'the machine stopped before it was closed'])
    expect([closed, killed].map(({ folder }) => folder.files('.').length)).toEqual([2, 0])
  })

  test.each([
    ['changed', ({ folder }) => folder.write({ 'data.mdb': 'more PAGES' }), /damaged/],
    ['left with no manifest', ({ folder }) => rmSync(folder.path('seal.json')), /seal is missing/],
    ['written by another release', ({ edit }) => edit({ version: 2 }), /another release/],
    ['laid out for other tables', ({ edit }) => edit({ layout: 0 }), /tables have changed/],
  ])('is thrown away if it was %s', (_, change, reason) => {
    const store = left(true)
    change(store)
    expect(store.fault()).toMatch(reason)
  })
})

describe('the store’s released format', () => {
  test('has this manifest', () => {
    const json = '{"version":1,"layout":2,"bytes":3,"changedAt":4.5,"boot":"b","writingSince":6,"checksum":7}'
    const manifest = { version: 1, layout: 2, bytes: 3, changedAt: 4.5, boot: 'b', writingSince: 6, checksum: 7 }
    expect([encodeManifest(manifest), decodeManifest(json)]).toEqual([json, manifest])
  })

  test('has these changelog checkpoints, with no other field', () => {
    const json = '{"task":{"stage":1,"partition":2},"topic":"t","topicId":"id","offset":3,"at":4}'
    const checkpoint = { task: { stage: 1, partition: 2 }, topic: 't', topicId: 'id', offset: 3, at: 4 }
    expect([encodeCheckpoint({ ...checkpoint, extra: 5 }), decodeCheckpoint(json)]).toEqual([json, checkpoint])
  })

  test('has these key prefixes', () => {
    const { datasetPrefix, binaryPrefix, originPrefix, journalPrefix } = prefixes
    const ofDataset = [datasetPrefix, binaryPrefix, originPrefix, journalPrefix].map(prefixOf => prefixOf(3))
    expect([prefixes.tablePrefix(1, 2), prefixes.CHECKPOINT_PREFIX]).toEqual(['t1.2:', 'm:'])
    expect(ofDataset).toEqual(['d3:', 'd3b:', 'd3o:', 'j3:'])
  })
})

describe('a store in use', () => {
  function claimed() {
    const folder = new Folder()
    const place = claimStore(folder.root)
    onTestFinished(place.release)
    return { folder, place }
  }

  test.each(['data.mdb', 'lock.mdb'])('is not opened again, as an empty one, once its %s has been deleted', name => {
    const { folder, place } = claimed()
    const store = new LmdbStore(place)
    store.transact(() => store.set('t', 'k', '1'))
    expect(new LmdbStore(place).get('t', 'k')).toBe('1')
    rmSync(folder.path(name))
    expect(() => new LmdbStore(place)).toThrow(StoreLost)
    folder.write({ [name]: '' })
    expect(() => new LmdbStore(place)).toThrow(/resources.stateDirectory/)
  })

  test('does not grow under a scan that was left unfinished, which can still go on', () => {
    const { folder, place } = claimed()
    const store = new LmdbStore(place)
    const write = n => store.transact(() => ['a', 'b', 'c'].map(key => store.set('t', key, String(n).padEnd(20_000))))
    write(0)
    const scan = store.scan('t')
    expect(scan.next().value[0]).toBe('a')
    store.releaseScans()
    for (let n = 0; n < 200; n++) {
      store.refresh()
      write(n)
    }
    expect(statSync(folder.path('data.mdb')).blocks * 512).toBeLessThan(2 ** 20)
    expect(Array.from(scan, ([key]) => key)).toEqual(['b', 'c'])
  })

  test('names its disk when that is full, and leaves other errors as they are', () => {
    const { folder, place } = claimed()
    const [full, cutShort, other] = ['No space left on device', 'Input/output error', 'MDB_CORRUPTED'].map(text =>
      Object.assign(new Error(text), { code: 5 }),
    )
    for (const error of [full, cutShort])
      expect(explainWrite(place, error)).toMatchObject({
        retryable: true,
        message: expect.stringContaining(folder.root),
      })
    expect(explainWrite(place, other)).toBe(other)
  })
})
