import { defineConfig } from 'vitest/config';

/** Their tests leave no sockets, processes or real timers behind, so one process can load the source once for many. */
const SELF_CONTAINED =
  'test/{consume,core,fences,filter,input,log,match,overlay,protocol,query,roster,routing,sim,store,summary,views}/**/*.test.ts';

const limits = { testTimeout: 60_000, hookTimeout: 60_000 };

export default defineConfig({
  test: {
    // Many tests wait on other processes, so three at a time suit even two cores.
    maxWorkers: 3,
    globalSetup: 'test/support/compile.ts',
    projects: [
      { test: { ...limits, name: 'sockets', include: ['test/**/*.test.ts'], exclude: [SELF_CONTAINED] } },
      { test: { ...limits, name: 'in memory', include: [SELF_CONTAINED], isolate: false } },
    ],
  },
});
