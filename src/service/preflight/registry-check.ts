import { BadData, checkAll, Invalid } from '../../common/errors.js'
import type { Plan } from '../../config/plan/plan.js'
import { waysOf } from '../../config/plan/ways.js'
import { keyWritingOf, languageOf, loadSchema, openRegistry, usesRegistry, type Writing } from '../../formats/kinds.js'
import { latestOf, subjectOf } from '../../formats/registry/encoder.js'
import type { FramedSchema } from '../../formats/registry/framing.js'
import type { SchemaLanguage } from '../../formats/schema.js'
import { isIn } from '../../formats/schema.js'

/**
 * Throws Invalid if the registry refuses us, or would refuse a schema that is known in advance. Registers nothing. A `run` waits
 * for a lagging registry node to catch up, since a deploy may only just have registered its schemas.
 */
export async function checkRegistry(plan: Plan, purpose: 'run' | 'check'): Promise<void> {
  const registry = await openRegistry(plan.registry)
  if (!registry) return
  await registry.probe()
  const ways = waysOf(plan)
  const judge = async (sink: Writing, text: string | undefined): Promise<unknown> => {
    if (!usesRegistry(sink)) return undefined
    const schema = await loadSchema(text)
    const language = languageOf(sink.format)
    const typeName = sink.useLatest ? sink.message : schema?.typeName
    if (sink.useLatest)
      return (
        (typeName || sink.subjectStrategy === 'topic') &&
        latestOf(registry, language as SchemaLanguage<FramedSchema>, subjectOf(sink, typeName), sink.message)
      )
    return (
      schema &&
      isIn(language, schema) &&
      registry.checkCompatible(subjectOf(sink, typeName), schema, language, sink.register)
    )
  }
  const check = async (sink: Writing, text: string | undefined): Promise<void> => {
    const findFault = (): Promise<Error | undefined> =>
      judge(sink, text).then(
        () => undefined,
        error => (error instanceof Invalid || error instanceof BadData ? error : Promise.reject(error)),
      )
    const mayBeBehind = purpose === 'run' && (sink.useLatest || !sink.register)
    const fault = await registry.onceCaughtUp(findFault, found => mayBeBehind && found !== undefined, performance.now())
    const where = plan.topicUses.find(use => use.role === 'sink' && use.topic === sink.topic)?.where
    if (fault) throw new Invalid([{ where, message: fault.message }])
  }
  await checkAll(
    plan.sinks
      .filter(sink => sink.topic)
      .flatMap(sink => {
        const schemas = sink.schema
          ? [sink.schema]
          : new Set(
              ways
                .filter(way => way.sink === sink.name)
                .map(way => way.steps.findLast(step => step.outputSchema)?.outputSchema),
            )
        const values = Array.from(schemas, schema => check(sink, schema))
        return [...values, check(keyWritingOf(sink), sink.keySchema)]
      }),
  )
}
