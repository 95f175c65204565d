// Compiles src/ to dist/, and adds what the compiler does not: the status page, and the pipeline file's JSON Schema.

import { execFileSync } from 'node:child_process'
import { chmodSync, cpSync, rmSync, writeFileSync } from 'node:fs'

rmSync('dist', { recursive: true, force: true })
try {
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '--project', 'tsconfig.build.json'], {
    stdio: 'inherit',
  })
} catch {
  process.exit(1)
}
cpSync('src/service/observability/page', 'dist/service/observability/page', { recursive: true })
chmodSync('dist/cli/main.js', 0o755)
const { jsonSchema } = await import('../dist/config/json-schema.js')
writeFileSync('dist/pipeline.schema.json', `${JSON.stringify(jsonSchema(), null, 2)}\n`)
