/** Tests start hundreds of processes, and compiled code loads in a fraction of the time that a TypeScript loader takes. */

import {
  copyFileSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build } from 'esbuild';
import { ASSETS } from '../../src/server/assets.js';
import { bundle } from '../../src/server/bundle.js';
import { ROOT } from './processes.js';

/** Makes `dist` beside the folder's `src`, or from another's. Returns the command's entry. */
export async function compile(folder: string, from = folder): Promise<string> {
  const sources = readdirSync(join(from, 'src'), { recursive: true }).filter((path) =>
    /(?<!\.d)\.ts$/.test(path),
  );
  await build({ entryPoints: sources.map((path) => join(from, 'src', path)), outdir: join(folder, 'dist') });
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
  return join(folder, 'dist/cli/main.js');
}

/** Vitest runs this once, before all tests. */
export async function setup() {
  const folder = mkdtempSync(join(tmpdir(), 'rangecast-compiled-'));
  process.env.COMPILED_MAIN = await compile(folder, ROOT);
  copyFileSync(join(ROOT, 'package.json'), join(folder, 'package.json'));
  mkdirSync(join(folder, 'dist/assets'));
  for (const { entry, file } of ASSETS.values())
    writeFileSync(join(folder, 'dist/assets', file), await bundle(entry));
  return () => rmSync(folder, { recursive: true });
}
