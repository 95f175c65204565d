/** `source.time.format`: a pattern in the letters of Java, Spark and date-fns, or in those of strftime. */

import { z } from 'zod'
import { messageOf } from '../../errors.js'
import { DAY_NAME, MONTH_NAME, OFFSET, REGION, type TimeFields } from './fields.js'

const { raw } = String

/** One token of a pattern: the fields that it gives, and its piece of a regular expression. */
interface Token {
  field?: keyof TimeFields
  source: string
  /** The piece to use where the token touches another number. Elsewhere, a leading zero may be left out. */
  padded?: string
  isTwelveHour?: boolean
}

const number = (field: keyof TimeFields, least: number, most: number): Token => ({
  field,
  source: raw`(?<${field}>\d{${least},${most}})`,
  padded: raw`(?<${field}>\d{${most}})`,
})

const ANY_OFFSET = `(?:GMT|UTC)?(?<offset>${OFFSET})`

/** The tokens, by their letters. `YYYY` and `DD` mean what they mean in Moment. */
const TOKENS: [letters: RegExp, token: Token][] = [
  [/^(y|yyyy|u|uuuu|YYYY|%Y)$/, number('year', 4, 4)],
  [/^(yy|uu|YY|%y)$/, number('shortYear', 2, 2)],
  [/^(MM?|%m)$/, number('month', 1, 2)],
  [/^(MMMM?|%[bBh])$/, { field: 'month', source: `(?<month>${MONTH_NAME})` }],
  [/^(dd?|DD?|%[de])$/, number('day', 1, 2)],
  [/^(DDD|%j)$/, number('dayOfYear', 1, 3)],
  [/^(E{1,4}|dddd?|%[aA])$/, { source: DAY_NAME }],
  [/^(HH?|%[Hk])$/, number('hour', 1, 2)],
  [/^(hh?|%[Il])$/, { ...number('hour', 1, 2), isTwelveHour: true }],
  [/^(mm?|%M)$/, number('minute', 1, 2)],
  [/^(ss?|%S)$/, number('second', 1, 2)],
  [/^(S{1,9}|%[fLN])$/, { ...number('fraction', 1, 9), padded: raw`(?<fraction>\d{1,9})` }],
  [/^([aA]|%[pP])$/, { field: 'half', source: raw`(?<half>[ap])\.?m\.?` }],
  [/^([XxZ]{1,5}|%:?z)$/, { field: 'zone', source: `(?:${ANY_OFFSET}|(?<zone>Z|UTC|GMT))` }],
  [/^(z{1,4}|VV|%Z)$/, { field: 'zone', source: `(?:${ANY_OFFSET}|(?<zone>${REGION}|(?![ap]m)[a-z]{1,5}))` }],
]

const SHORTHANDS: Record<string, string> = { '%F': '%Y-%m-%d', '%T': '%H:%M:%S', '%R': '%H:%M', '%D': '%m/%d/%y' }
const literal = (text: string): Token => ({
  source: text.replace(/[^\w\s]/gu, char => (char < '~' ? `\\${char}` : char)).replace(/\s+/g, raw`\s+`),
})

function tokensOf(pattern: string): Token[] {
  const isStrftime = pattern.includes('%')
  const pieces = isStrftime
    ? pattern.replace(/%./g, piece => SHORTHANDS[piece] ?? piece.replace('%-', '%')).match(/%:?.?|[^%]+/gs)
    : pattern.match(/'(?:[^']|'')*'|([a-zA-Z])\1*|[^a-zA-Z']+|'/g)
  return (pieces ?? []).map(piece => {
    if (piece === "''" || piece === '%%') return literal(piece[0])
    if (!isStrftime && /^'.+'$/s.test(piece)) return literal(piece.slice(1, -1).replaceAll("''", "'"))
    if (piece === 'T' || !(isStrftime ? /^%/ : /^[a-zA-Z']/).test(piece)) return literal(piece)
    const [, token] = TOKENS.find(([letters]) => letters.test(piece)) ?? []
    if (token) return token
    throw new Error(
      `"${piece}" stands for no part of a time.${isStrftime ? '' : " Put other text in single quotes, as in 'at'."}`,
    )
  })
}

function check(tokens: Token[]): void {
  const fields = tokens.flatMap(token => token.field ?? [])
  const has = (...names: (keyof TimeFields)[]): boolean => names.some(name => fields.includes(name))
  const twice = fields.find((field, index) => fields.indexOf(field) < index)
  if (twice) throw new Error(`it has the ${twice} twice. MM and %m are the month, and mm and %M the minute.`)
  if (!has('year', 'shortYear') || !(has('dayOfYear') || (has('month') && has('day'))))
    throw new Error('it needs a year, a month and a day, as in dd/MM/yyyy HH:mm')
  if ((has('minute') && !has('hour')) || (has('second') && !has('minute')) || (has('fraction') && !has('second')))
    throw new Error(
      'it skips the hour, the minute or the second. ss and %S are the second, and SSS and %f its fraction.',
    )
  if (tokens.some(token => token.isTwelveHour) !== has('half'))
    throw new Error('hh and %I go from 1 to 12, and need a or %p for AM or PM. HH and %H go from 0 to 23.')
}

/** The expression's named groups are TimeFields. Throws, saying why, if the pattern cannot name an instant. */
export function compilePattern(pattern: string): RegExp {
  const tokens = tokensOf(pattern.trim())
  check(tokens)
  // A time that ends in these letters is in UTC, even if its pattern takes them for plain text.
  const last = tokens[tokens.length - 1]
  if (!tokens.some(token => token.field === 'zone'))
    tokens[tokens.length - 1] = { ...last, source: last.source.replace(/(Z|UTC|GMT)$/, '(?<zone>$1)') }
  const sources = tokens.map(({ source, padded }, index) =>
    tokens[index - 1]?.padded || tokens[index + 1]?.padded ? (padded ?? source) : source,
  )
  return new RegExp(`^${sources.join('')}$`, 'i')
}

export const timePattern = z.string().superRefine((text, context) => {
  try {
    compilePattern(text)
  } catch (error) {
    context.addIssue({ code: 'custom', message: `not a time format: ${messageOf(error)}` })
  }
})
