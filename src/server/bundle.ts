import { readFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const ROOT = new URL('../../', import.meta.url);

/** A file below `src/` as a browser takes it: TypeScript becomes one ES module with all that it imports. */
export async function bundle(entry: string): Promise<Uint8Array> {
  const path = fileURLToPath(new URL(`src/${entry}`, ROOT));
  if (!entry.endsWith('.ts')) return readFile(path);
  const { outputFiles } = await build({
    entryPoints: [path],
    bundle: true,
    minify: true,
    format: 'esm',
    platform: 'browser',
    target: 'es2022',
    // The usual build probes for `eval`, which a page with a strict policy reports as a breach.
    alias: { 'cbor-x': 'cbor-x/index-no-eval' },
    absWorkingDir: fileURLToPath(ROOT),
    write: false,
  });
  return outputFiles[0].contents;
}
