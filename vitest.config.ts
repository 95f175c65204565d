import { defineConfig } from 'vitest/config'

// Tests wait for conditions. These limits only end one that hangs.
export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    setupFiles: ['test/support/seed.ts'],
    tags: [{ name: 'slow', description: 'Long, or in need of more tools than a broker.' }],
    server: { deps: { external: [/\/dist\//] } },
    maxWorkers: 3,
    testTimeout: 180_000,
    hookTimeout: 240_000,
  },
})
