import { fileURLToPath } from 'node:url'

/** A path inside the installed package. Both `src/` and `dist/` are one level below its root. */
export const packagePath = (relative: string): string => fileURLToPath(new URL(`../../../${relative}`, import.meta.url))
