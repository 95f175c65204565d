import { z } from 'zod'
import { fieldPath } from '../../api/define.js'
import { defineFormat } from '../kind.js'
import { declaredEncoding, XML_NAME } from './names.js'

const name = z.string().regex(XML_NAME, 'expected the name of an element')

const readingKeys = {
  xml: z
    .strictObject({
      record: name
        .optional()
        .describe('The element that is a record. Default: each child of a file’s root, or a message’s root.'),
      arrays: z
        .array(fieldPath)
        .default([])
        .describe('The paths in a record that are lists even with one item or none.'),
    })
    .prefault({})
    .describe('How to read XML.'),
}

const writingKeys = {
  xml: z
    .strictObject({
      record: name.optional().describe('The element around each record. Default: the input’s, or `record`.'),
      root: name
        .optional()
        .describe('The element around all of them. Default: `records` in a file, and none on a topic.'),
    })
    .prefault({})
    .describe('How to write XML.'),
}

export const xml = defineFormat({
  name: 'xml',
  extensions: ['xml'],
  readingKeys,
  writingKeys,
  isText: true,
  declaredEncoding,
  decoder: async ({ xml, onTopic }) => (await import('./read.js')).xmlDecoder(xml, onTopic),
  encoder: async ({ xml, directory }) => (await import('./write.js')).xmlEncoder(xml, directory !== undefined),
  splitter: async (_bytes, _final, { xml }) => new (await import('./splitter.js')).XmlSplitter(xml.record),
  finishFile: async (from, to) => (await import('./write.js')).closeRoot(from, to),
})
