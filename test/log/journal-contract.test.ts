/** Holds each implementation of `Journal` to the same tests. */

import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { beforeAll, describe } from 'vitest';
import { systemClock } from '../../src/core/clock.js';
import { openFolderJournal } from '../../src/folder/journal.js';
import { openJournal } from '../../src/nats/journal/journal.js';
import { owned } from '../nats/rig.js';
import { MemoryJournal } from '../sim/memory-journal.js';
import { startNatsServer } from '../support/nats-server.js';
import { describeWith } from '../support/programs.js';
import { journalContract, retentionContract } from './journal-contract.js';

type OpenJournal = Awaited<ReturnType<typeof openJournal>>;

interface Store {
  open(limits: object): Promise<OpenJournal>;
  remove(): unknown;
}

function durableContract(start: () => Store | Promise<Store>) {
  let store: Store;
  let brokers: [OpenJournal, OpenJournal];
  beforeAll(async () => {
    store = await start();
    brokers = await Promise.all([store.open({}), store.open({})]);
    return async () => {
      await Promise.all(brokers.map((journal) => journal.close()));
      await store.remove();
    };
  });
  journalContract(() => brokers);
  retentionContract((limits) => owned(store.open(limits)));
}

describe('a journal in a folder', () => {
  durableContract(() => {
    const folder = mkdtempSync(join(tmpdir(), 'rangecast-journal-'));
    return {
      open: (limits) => openFolderJournal({ folder, ...limits }),
      remove: () => rmSync(folder, { recursive: true }),
    };
  });
});

describeWith('nats-server')('a journal on NATS', () => {
  durableContract(async () => {
    const server = await startNatsServer();
    return { open: (limits) => openJournal({ url: server.url, ...limits }), remove: () => server.close() };
  });
});

describe("the simulator's journal", () => {
  const journal = new MemoryJournal(systemClock, () => 0);
  const brokers = [journal.handle({ clock: systemClock }), journal.handle({ clock: systemClock })];
  journalContract(() => brokers);
});
