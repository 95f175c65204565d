import { hasFields } from '../../api/fields.js'
import { Rejection } from '../../api/reject.js'
import { BadData, messageOf } from '../../common/errors.js'
import type { PartitionPlan } from '../../config/plan/plan.js'
import type { Section } from '../../formats/codec.js'
import { folderFor } from '../../formats/hive.js'
import type { AnyRecord } from '../../steps/contract/row.js'
import { type Evaluate, evaluator } from '../../steps/runtime/each-row.js'
import type { FileTarget } from './output-buffer.js'

type Level = PartitionPlan & { evaluate: Evaluate }

const MAX_KEPT_TARGETS = 10_000

/** Says which of a directory's folders a result goes to. */
export class FileTargets {
  /** Warnings about values that readers will not get back as they were written. */
  readonly caveats = new Set<string>()
  private readonly levels: Level[]
  private readonly fields: string[]
  /** Results with the same target object are written together. */
  private readonly known = new Map<string, FileTarget>()

  /** `isTable` is set for a format whose readers take the folders for columns. */
  constructor(
    private readonly top: FileTarget,
    partitions: PartitionPlan[],
    private readonly isTable: boolean,
  ) {
    this.levels = partitions.map(level => ({ ...level, evaluate: evaluator(level.of) }))
    this.fields = partitions.flatMap(({ column, isField }) => (isTable && isField ? column : []))
  }

  /** Throws if the result has no folder. `section` is unset if the result was written with no schema. */
  for(record: AnyRecord, section: Section | undefined): FileTarget {
    const { top, levels, known, fields } = this
    if (levels.length === 0) return top
    if (this.isTable && !section)
      this.caveats.add(
        'the results have no schema, so each folder’s files get only the columns and types of their own rows, and some readers will drop or refuse those that differ. Set the sink’s "schema".',
      )
    const names = levels.map(level => folderFor(level.column, this.valueAt(level, record)))
    const path = names.join('/')
    if (known.size > MAX_KEPT_TARGETS) known.clear()
    if (!known.has(path)) known.set(path, { ...top, folder: { path, fields } })
    return known.get(path) as FileTarget
  }

  private valueAt({ column, evaluate, isField }: Level, record: AnyRecord): unknown {
    let value: unknown
    try {
      value = evaluate(record)
    } catch (error) {
      if (error instanceof Rejection) throw error
      throw new BadData(
        `partitionBy.${column} threw${record.value === null ? ' for a delete (a null value)' : ''}: ${messageOf(error)}`,
      )
    }
    const advice = 'Give the folder another name in partitionBy.'
    if (value === undefined)
      this.caveats.add(
        `partitionBy.${column} gives undefined for some results, which is taken for null. Check its spelling.`,
      )
    if (this.isTable && isField && value === '')
      this.caveats.add(
        `some results have empty text in "${column}", which its folder’s name cannot tell from null. ${advice}`,
      )
    if (this.isTable && !isField && hasFields(record.value) && Object.hasOwn(record.value, column))
      this.caveats.add(
        `"${column}" names both a field and a folder with other values, which readers refuse or confuse. ${advice}`,
      )
    return value
  }
}
