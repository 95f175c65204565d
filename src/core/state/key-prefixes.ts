/** The names of the store's spaces. None is the start of another, unless it is meant to hold it. */

/** A task's state gets a new number each time it is emptied, so that its old keys can be deleted at leisure. */
export const TABLE_SPACES = 't'
export const partitionSpace = (copy: number): string => `${TABLE_SPACES}${copy}.`
export const tableSpace = (copy: number, table: number): string => `${partitionSpace(copy)}${table}:`

/** How far each changelog partition is in the store, by copy and topic. */
export const MARK_SPACE = 'm:'

/** Datasets and their journals are loaded afresh by each run. */
export const DATASET_SPACES = ['d', 'j']
export const datasetSpace = (dataset: number): string => `d${dataset}:`

/** The entries whose keys are not UTF-8, by those keys in base64. */
export const binarySpace = (dataset: number): string => `d${dataset}b:`
/** For a topic with several partitions: the partition and timestamp of each key's latest record. */
export const originSpace = (dataset: number): string => `d${dataset}o:`

/** A dataset's latest changes, as version → key, and its version under the empty key. SQL keeps its copy up by them. */
export const journalSpace = (dataset: number): string => `j${dataset}:`
export const JOURNAL_LENGTH = 50_000
