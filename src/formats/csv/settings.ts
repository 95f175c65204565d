import { z } from 'zod'
import { whole } from '../../common/settings/keys.js'
import { FIELD_TYPES } from '../types/cast.js'

const delimiter = z.string().regex(/^[\t -!#-~]$/, 'expected one ASCII character, such as ";" or "\\t"')

export const readingKeys = {
  csv: z
    .strictObject({
      delimiter: delimiter.optional().describe('Default: detected in files, and a comma on topics.'),
      columns: z
        .array(z.string())
        .min(1)
        .refine(names => new Set(names).size === names.length, 'two columns have the same name')
        .optional()
        .describe('Column names, for topics and files with no header.'),
      headerLine: whole(1).optional().describe('The header’s line. Default: detected. `columns` then renames it.'),
      types: z.record(z.string(), z.enum(FIELD_TYPES)).default({}).describe('Types by column. Other cells stay text.'),
      quote: z.enum(['"', 'none']).optional().describe('`none` makes quotes plain text, as in much TSV. Default: `"`.'),
      emptyRows: z
        .enum(['keep', 'skip'])
        .optional()
        .describe('For rows such as `,,,` between others. Default: kept, with a warning.'),
      decimalMark: z.enum(['.', ',']).default('.').describe('In typed numbers.'),
    })
    .prefault({})
    .describe('How to read CSV and TSV.'),
}

export const writingKeys = {
  csv: z
    .strictObject({
      delimiter: delimiter.optional().describe('Default: a comma, or a tab for `tsv`.'),
      columns: z.array(z.string()).min(1).optional().describe('Default: the schema’s fields, or the results’ own.'),
      escapeFormulas: z.boolean().default(true).describe('Put an apostrophe before text that a spreadsheet would run.'),
    })
    .prefault({})
    .describe('How to write CSV and TSV.'),
}

export type CsvReading = { format: string } & z.infer<z.ZodObject<typeof readingKeys>>
export type CsvWriting = { directory?: string } & z.infer<z.ZodObject<typeof writingKeys>>
