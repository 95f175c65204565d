import { DOMParser } from '@xmldom/xmldom'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { RowStream } from '../../src/formats/reading/row-stream.js'
import { fileJob, jsonLines } from '../support/millrace.js'

async function read(text, xml = {}) {
  const job = fileJob({ 'in/a.xml': text }, { source: { format: 'xml', xml } })
  await job.execute()
  return [job.lines(), job.lines('dead').map(letter => letter.source.line)]
}

test('attributes, text, lists and the declared encoding', async () => {
  const text = `<?xml version="1.0" encoding="windows-1251"?><!DOCTYPE a [<!ELEMENT a ANY> <!-- ]> -->]>
    <feed><title>no record</title><in><x:item id='a>b'> <name lang="ru">\xe4\xe0 &#65;<![CDATA[</item>]]></name><!-- </item> -->
    <tag/><tag>b</tag><box><tag>c</tag></box><item>inner</item></x:item></in><item>plain</item></feed>`
  expect(await read(Buffer.from(text, 'latin1'), { record: 'item', arrays: ['/box/tag', '/box/none'] })).toEqual([
    [
      {
        '@id': 'a>b',
        name: { '@lang': 'ru', '#text': 'да A</item>' },
        tag: ['', 'b'],
        box: { tag: ['c'], none: [] },
        item: 'inner',
      },
      'plain',
    ],
    [],
  ])
})

const BROKEN = [
  '<r><a>1</b></r>',
  '<r><a>1</a>',
  '<r><a>1</a></x>',
  '<r a="1><a/></r>',
  '<r>a & b</r>',
  '<r>1 < 2</r>',
  '<r><!-- x</r>',
  '<r><![CDATA[x</r>',
  '<r>&secret;</r>',
]
const around = broken =>
  `<!DOCTYPE all [<!ENTITY secret SYSTEM "pipeline.yaml">]><all>\n<r>1</r>\n${broken}\n<r>2</r>\n</all>\n`

test.each([undefined, 'r'])(
  'a broken record is a dead letter with its line, and the rest go on (record: %s)',
  async record => {
    const files = Object.fromEntries([...BROKEN, 'r></r>'].map((broken, index) => [`in/${index}.xml`, around(broken)]))
    const job = fileJob(files, { source: { format: 'xml', xml: { record } } })
    await job.execute()
    expect(job.lines()).toEqual(Object.keys(files).flatMap(() => ['1', '2']))
    expect([...new Set(job.lines('dead').map(({ source }) => `in/${source.file}:${source.line}`))]).toEqual(
      Object.keys(files).map(name => `${name}:3`),
    )
  },
)

test('rows do not depend on how the bytes arrive', async () => {
  async function rowsOf(blocks) {
    const stream = new RowStream('a.xml', { format: 'xml', xml: {} })
    const rows = []
    for (const [index, block] of [...blocks, Buffer.alloc(0)].entries())
      for await (const {
        rows: { table },
        bytes,
      } of stream.push(block, index < blocks.length ? 'now' : 'never'))
        for (let at = 0; at < table.length; at += 3)
          rows.push([bytes.toString('utf8', table[at], table[at + 1]), table[at + 2]])
    return rows
  }
  const parts = fc.array(fc.constantFrom(...BROKEN, '<r a="é"><b/></r>\r\n', '<r/>', '<!-- c -->\r\n'))
  await fc.assert(
    fc.asyncProperty(parts, fc.integer({ min: 1, max: 20 }), async (middle, size) => {
      const bytes = Buffer.from(around(middle.join('')))
      const blocks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, at) =>
        bytes.subarray(at * size, (at + 1) * size),
      )
      expect(await rowsOf(blocks)).toEqual(await rowsOf([bytes]))
    }),
  )
})

test('a file that is cut off is reported, after its whole records', async () => {
  const job = fileJob({ 'in/a.xml': '<all><r>1</r>' }, { source: { format: 'xml' } })
  expect([(await job.expectExit(2)).stderr, job.lines()]).toEqual([expect.stringContaining('never closed'), ['1']])
})

test('text stays text in output, and what XML cannot hold is a dead letter', async () => {
  const nasty = '<a b="c">&amp;]]>\r\n\t'
  const values = [
    { '@id': nasty, text: nasty, n: [1, 2], none: null },
    { 'a b': 1 },
    { a: '\0' },
    { a: [[1]] },
    { 'x:a': 1 },
  ]
  const job = fileJob(
    { 'in/a.jsonl': jsonLines(values) },
    { sink: { format: 'xml', xml: { root: 'all', record: 'one' } } },
  )
  await job.execute()
  const [one] = new DOMParser().parseFromString(job.text('out'), 'text/xml').getElementsByTagName('one')
  expect([
    one.parentNode.nodeName,
    one.getAttribute('id'),
    Array.from(one.childNodes, node => node.textContent),
  ]).toEqual(['all', nasty, [nasty, '1', '2']])
  expect(job.lines('dead').map(letter => letter.reason.split(' ')[0])).toEqual(['/a', '/a', '/a/0', '/x:a'])
})

test('a copied record keeps its name and the namespaces around it', async () => {
  const job = fileJob(
    { 'in/a.xml': '<all xmlns="urn:a" xmlns:b="urn:b"><r><b:c>1</b:c></r></all>' },
    { source: { format: 'xml' }, sink: { format: 'xml' } },
  )
  await job.execute()
  const [record] = new DOMParser().parseFromString(job.text('out'), 'text/xml').getElementsByTagNameNS('urn:a', 'r')
  expect(record.firstChild.namespaceURI).toBe('urn:b')
})
