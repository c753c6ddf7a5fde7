/**
 * Starts `npm run simulate` from a bundle. tsx names every closure as it is made, which nearly doubles the
 * time that a schedule takes.
 */

import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build, type Plugin } from 'esbuild';

const folder = mkdtempSync(join(tmpdir(), 'rangecast-simulate-'));
process.on('exit', () => rmSync(folder, { recursive: true }));

/** The bundle lies outside the project, so it names packages by where they are. */
const packages: Plugin = {
  name: 'packages',
  setup: ({ onResolve }) =>
    onResolve({ filter: /^[^.]/ }, ({ path, kind }) =>
      kind === 'entry-point' ? undefined : { path: import.meta.resolve(path), external: true },
    ),
};

const outfile = join(folder, 'simulate.mjs');
await build({
  entryPoints: [fileURLToPath(new URL('schedule/command.ts', import.meta.url))],
  outfile,
  bundle: true,
  platform: 'node',
  format: 'esm',
  plugins: [packages],
});
await import(pathToFileURL(outfile).href);
