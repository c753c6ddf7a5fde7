/** A folder, and journals in it, for one test. */

import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DatabaseSync } from '@photostructure/sqlite';
import { onTestFinished } from 'vitest';
import { openFolderJournal } from '../../src/folder/journal.js';
import { owned } from '../nats/rig.js';

export function setUp() {
  const parent = mkdtempSync(join(tmpdir(), 'rangecast-journal-'));
  onTestFinished(() => rmSync(parent, { recursive: true }));
  const folder = join(parent, 'data');
  const file = join(folder, 'rangecast.journal');
  return {
    parent,
    folder,
    file,
    open: (options = {}) => owned(openFolderJournal({ folder, ...options })),
    /** As an operator would with the `sqlite3` command. */
    edit(script) {
      const database = new DatabaseSync(file, { timeout: 30_000 });
      database.exec(script);
      database.close();
    },
  };
}
