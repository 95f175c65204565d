// Makes a fresh clone able to run: installs the packages if they are missing, and builds.

import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'

// Installing builds too, through the `prepare` script.
const command = existsSync('node_modules/.bin/tsx') ? 'npm run --silent build' : 'npm ci --include=dev'
process.exit(spawnSync(command, { shell: true, stdio: 'inherit' }).status ?? 1)
