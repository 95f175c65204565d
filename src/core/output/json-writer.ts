import type { Fields } from '../../api/fields.js'
import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import { rewrite } from '../../formats/json/rewriter.js'
import { respell } from '../../formats/json/spelling.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import type { Row } from '../../steps/contract/row.js'
import type { RecordDecoder } from '../decoding/record-decoder.js'

/** Writes a row's value as JSON, from its input's own bytes as far as it can. */
export function writeJson(
  value: unknown,
  { input, partial }: Row,
  { wholeRecords, projection }: RecordDecoder,
  out: ByteWriter,
): void {
  if (input) {
    const { fieldRanges, original, raw } = input
    if (original && rewrite(value, original, raw.bytes, out)) return
    if (partial && fieldRanges) {
      projection?.write(value as Fields, fieldRanges, raw.bytes, out)
      return
    }
  }
  const mark = out.at
  out.text(stringifyJson(value))
  const raw = wholeRecords && input?.raw
  if (raw && raw.valueStart >= 0) respell(value, raw.bytes, raw.valueStart, raw.valueEnd, out, mark)
}
