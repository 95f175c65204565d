/** Where a record was first read. */

/** What is needed to decode a file's rows, apart from the rows. */
export interface FileLayout {
  columns?: string[]
  delimiter?: string
  /** An Avro container's schema, as JSON. */
  schema?: string
  /** The XML namespaces that are declared around the rows, as JSON. */
  namespaces?: string
}

export interface FileSource extends FileLayout {
  file: string
}

/** With `json`, keys and values are JSON whatever the source's formats, as when they are written out in a cases file. */
export type RecordSource = (FileSource | { topic: string; partition: number }) & { json?: boolean }

/** `place` is the record's offset in its partition, or its line in its file. */
export type FirstOrigin = [source: RecordSource, place: number]

export const placeOf = ({ source, place }: { source: RecordSource; place: number }): string =>
  'file' in source ? `${source.file}:${place}` : `${source.topic}-${source.partition}@${place}`

/** One partition of one stage. It also names that task's state. */
export interface TaskId {
  stage: number
  partition: number
}
