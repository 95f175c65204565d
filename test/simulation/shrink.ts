/** Makes a failing scenario as small as it can while it still fails. */

const CALM = { maxRecords: 500, workers: 1, keepsDisk: false, isStatic: false, whenIdle: 'wait', ending: 'close' }

/** The list with a half left out, then a quarter, and so on down to one item. */
function* shorter(list) {
  for (let size = list.length; size >= 1; size = Math.floor(size / 2))
    for (let at = 0; at < list.length; at += size) yield list.toSpliced(at, size)
}

function* simplerPhases(phase) {
  for (const actions of shorter(phase.actions)) yield { ...phase, actions }
  for (const events of shorter(phase.events)) yield { ...phase, events }
  for (const [at, action] of phase.actions.entries())
    for (const events of shorter(action.events ?? []))
      yield { ...phase, actions: phase.actions.with(at, { ...action, events }) }
  if (phase.replicas > 1) yield { ...phase, replicas: 1 }
  if (phase.interruption && phase.mode !== 'service') yield { ...phase, interruption: undefined }
}

function* simplerLines(steps) {
  yield* shorter(steps)
  for (const [at, step] of steps.entries())
    for (const fewer of step.steps ? simplerLines(step.steps) : []) yield steps.with(at, { ...step, steps: fewer })
}

function* simpler(scenario) {
  const { steps, sourceSteps, phases } = scenario
  for (const fewer of simplerLines(steps)) if (fewer.length > 0) yield { ...scenario, steps: fewer }
  for (const [topic, own] of Object.entries(sourceSteps))
    for (const fewer of shorter(own)) yield { ...scenario, sourceSteps: { ...sourceSteps, [topic]: fewer } }
  for (const fewer of shorter(phases)) yield { ...scenario, phases: fewer }
  for (const [name, value] of Object.entries(CALM)) if (scenario[name] !== value) yield { ...scenario, [name]: value }
  for (const [at, phase] of phases.entries())
    for (const other of simplerPhases(phase)) yield { ...scenario, phases: phases.with(at, other) }
}

/** `fails` plays a scenario. It is called up to `tries` times. */
export async function shrink(scenario, fails, tries = 400) {
  let [smallest, skipped] = [scenario, 0]
  for (let left = tries, hasShrunk = false; left > 0; left--) {
    // After a success it goes on from the same place in the list, and starts again only at the end.
    const candidate = [...simpler(smallest)][skipped]
    if (!candidate && !hasShrunk) break
    if (!candidate) [skipped, hasShrunk] = [0, false]
    else if (await fails(candidate)) [smallest, hasShrunk] = [candidate, true]
    else skipped++
  }
  return smallest
}
