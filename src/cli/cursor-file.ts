/** The file in which `rangecast sub` keeps its place between runs. */

import { readFileSync, renameSync, writeFileSync } from 'node:fs';

/** The cursor that the last run saved, or undefined on the first run. */
export function loadCursor(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim() || undefined;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw new Error(`cannot read the cursor from ${path}: ${(error as Error).message}`);
  }
}

/** By renaming, so that a crash leaves the old cursor or the new one and never half of either. */
export function saveCursor(path: string, cursor: string): void {
  const draft = `${path}.${process.pid}.tmp`;
  try {
    writeFileSync(draft, `${cursor}\n`);
    renameSync(draft, path);
  } catch (error) {
    throw new Error(`cannot save the cursor to ${path}: ${(error as Error).message}`);
  }
}
