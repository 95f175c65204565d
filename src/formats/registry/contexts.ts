/**
 * A registry may have several contexts, each with ids and subjects of its own. A subject outside the default context is written
 * `:.CONTEXT:SUBJECT`. A reference that names no context is in that of the schema which holds it.
 */

const QUALIFIER = /^:\.[^:]*:/
const DEFAULT = ':.:'

const contextOf = (subject: string): string => QUALIFIER.exec(subject)?.[0] ?? DEFAULT

/** A reference's subject, as it is named from outside the schema that holds it. */
export function resolveIn(holder: string, reference: string): string {
  const context = contextOf(QUALIFIER.test(reference) ? reference : holder)
  return (context === DEFAULT ? '' : context) + reference.replace(QUALIFIER, '')
}

/** The reverse of `resolveIn`. */
export function relativeTo(holder: string, subject: string): string {
  const context = contextOf(subject)
  return (context === contextOf(holder) ? '' : context) + subject.replace(QUALIFIER, '')
}
