/** The store's key prefixes, a released format. A prefix starts with another only if it names a subset of those keys. */

/** A task's state gets a new `copy` number each time it is emptied, so that its old keys can be deleted later. */
export const TABLES_PREFIX = 't'
export const partitionPrefix = (copy: number): string => `${TABLES_PREFIX}${copy}.`
export const tablePrefix = (copy: number, table: number): string => `${partitionPrefix(copy)}${table}:`

/** How far each changelog partition is in the store, by copy and topic. */
export const CHECKPOINT_PREFIX = 'm:'

/** Datasets and their journals are loaded afresh by each run. */
export const DATASET_PREFIXES = ['d', 'j']
export const datasetPrefix = (dataset: number): string => `d${dataset}:`

/** The entries whose keys are not UTF-8, by those keys in base64. */
export const binaryPrefix = (dataset: number): string => `d${dataset}b:`
/** For a topic with several partitions: the partition and timestamp of each key's latest record. */
export const originPrefix = (dataset: number): string => `d${dataset}o:`

/** A dataset's latest changes, as version → key, and its version under the empty key. SQL steps update from these. */
export const journalPrefix = (dataset: number): string => `j${dataset}:`
export const JOURNAL_LENGTH = 50_000
