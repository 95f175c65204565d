import fc from 'fast-check'

export const SEED = Number(process.env.SEED ?? 1)

fc.configureGlobal({ seed: SEED, numRuns: Number(process.env.RUNS ?? 300) })
