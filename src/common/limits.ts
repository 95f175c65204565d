export const MIB = 1024 * 1024

/** A larger key or value is dead-lettered without being parsed. */
export const MAX_RECORD_BYTES = 32 * MIB

/** A Kafka batch or Avro block that would decompress to more is dead-lettered without being decompressed. */
export const MAX_DECOMPRESSED_BYTES = 128 * MIB

/** Levels of nesting in one JSON or Avro value. */
export const MAX_DEPTH = 1000

/** Objects and lists in one JSON or Avro value. Each takes some 60 bytes of heap, however few bytes it takes in the record. */
export const MAX_CONTAINERS = 2_000_000

/** UTF-8 bytes in a table's key. The embedded store takes a little under 2,000. */
export const MAX_TABLE_KEY_BYTES = 1900

export const RECORD_TOO_LARGE = `the record is over the limit of ${MAX_RECORD_BYTES / MIB} MiB`
export const TOO_DEEP = `the value nests deeper than the limit of ${MAX_DEPTH} levels`
export const TOO_MANY_CONTAINERS = `it holds over the limit of ${MAX_CONTAINERS / 1e6} million objects and lists`

/** Kafka's limit on the length of a topic's name. */
export const MAX_TOPIC_LENGTH = 249
