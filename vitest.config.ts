import { defineConfig } from 'vitest/config';

export default defineConfig({
  // Many tests wait on other processes, so two at a time suit even two cores.
  test: { maxWorkers: 2, include: ['test/**/*.test.ts'], testTimeout: 60_000, hookTimeout: 60_000 },
});
