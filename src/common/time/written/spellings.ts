/** The ways of writing a time that have only one meaning: the year has four digits, and comes first unless the month is a name. */

import { ABBREVIATIONS, DAY_NAME, MONTH_NAME, OFFSET, REGION, type TimeFields } from './fields.js'

const { raw } = String

/** The spelling that nearly all records use. It is tried first, with numbered groups, which are quicker than named groups. */
const ISO = /^(\d{4})-(\d\d)-(\d\d)[T ](\d\d):(\d\d):(\d\d)(?:\.(\d+))?(?:(Z)|([+-]\d\d:\d\d))?$/

const YEAR = raw`(?<year>\d{4})`
const DAY = raw`(?<day>\d\d?)(?:st|nd|rd|th|\.)?`
const MONTH = raw`(?<month>${MONTH_NAME})\.?`
const WEEKDAY = raw`(?:${DAY_NAME}\.?,? )?`
const FRACTION = raw`(?:[.,](?<fraction>\d+))?`
const HALF = raw`(?: ?(?<half>[ap])\.?m\.?(?![a-z]))?`
const CLOCK = raw`(?<hour>\d\d?)(?:(?<colon>[:.])(?<minute>\d\d)(?:\k<colon>(?<second>\d\d)${FRACTION})?|(?= ?[ap]\.?m))${HALF}`
const NAME = `${REGION}|${Object.keys(ABBREVIATIONS).join('|')}`
/** After an offset, Java, Go and JavaScript each add the zone's name in their own way. Go also adds its monotonic clock. */
const REMARK = raw`\[!?[\w/+:-]+\]| [a-z]{2,5}| [+-]\d{2,4}| ${REGION}| \([^()]*\)`
const ZONE = raw`(?: ?(?:GMT|UTC)?(?<offset>${OFFSET})(?:${REMARK})?| ?\[?(?<zone>${NAME})\]?)?(?: m=[+-][\d.]+)?`
const TIME = `(?:(?:[T_:]|,? (?:at |- )?)${CLOCK}${ZONE})?`

const SPELLINGS = [
  raw`${WEEKDAY}${YEAR}(?<dash>[-/.:])(?<month>\d\d?|${MONTH_NAME})\k<dash>(?<day>\d\d?)${TIME}`,
  raw`${YEAR}-?(?<month>\d\d)-?(?<day>\d\d)[T _](?<hour>\d\d)(?::?(?<minute>\d\d)(?::?(?<second>\d\d)${FRACTION})?)?${ZONE}`,
  raw`${YEAR}-(?<month>\d\d)-(?<day>\d\d)(?:(?<zone>Z)|(?<offset>[+-]\d\d:\d\d))`,
  raw`${YEAR}-(?:(?<dayOfYear>\d{3})|W(?<week>\d\d)-(?<weekday>[1-7]))${TIME}`,
  // Mail, HTTP and web servers' logs.
  `${WEEKDAY}${DAY}[ /-]?${MONTH},?[ /-]?${YEAR}${TIME}`,
  `${WEEKDAY}${MONTH}[ /-]${DAY},?[ /-]${YEAR}${TIME}`,
  // C's asctime, the date command, Java's Date and git.
  `${WEEKDAY}${MONTH} ${DAY} ${CLOCK}${ZONE} ${YEAR}`,
  `${WEEKDAY}${MONTH} ${DAY} ${CLOCK} ${YEAR}${ZONE}`,
].map(source => new RegExp(`^${source}$`, 'i'))

/** In the dates of mail, RFC 2822 gives these abbreviations their North American meaning. */
const MAIL_ZONES: Record<string, string> = { CST: '-0600', CDT: '-0500', MST: '-0700', PST: '-0800' }
const MAIL_ZONE = /(?<=^(?:\w{3}, )?\d\d? [a-z]{3} \d{4} [\d:]+ )(?:CST|CDT|MST|PST)$/i

export function fieldsIn(text: string): TimeFields | undefined {
  const iso = ISO.exec(text)
  if (iso) {
    const [, year, month, day, hour, minute, second, fraction, zone, offset] = iso
    return { year, month, day, hour, minute, second, fraction, zone, offset }
  }
  const plain = text
    .replace(/\s+/g, ' ')
    .replace(/^\[(.*)\]$/, '$1')
    .replace(/Z\[[^\]]+\]$/, 'Z')
    .replace(MAIL_ZONE, name => MAIL_ZONES[name.toUpperCase()])
  for (const spelling of SPELLINGS) {
    const fields = spelling.exec(plain)?.groups
    if (fields) return fields
  }
  return undefined
}
