/** A real server, and journals on it, for one test. */

import { randomBytes } from 'node:crypto';
import { connect } from 'nats';
import { onTestFinished } from 'vitest';
import { openJournal } from '../../../src/nats/journal/journal.js';
import { startNatsServer } from '../../support/nats-server.js';

export const MiB = 1024 * 1024;

export async function setUp(options = {}, serverOptions = {}) {
  const server = await startNatsServer(serverOptions);
  onTestFinished(() => server.close());
  const open = async (more = {}, timers = undefined) => {
    const journal = await openJournal({ url: server.url, ...options, ...more }, timers);
    onTestFinished(() => journal.close());
    return journal;
  };
  const inspect = async () => {
    const nats = await connect({ servers: server.url });
    onTestFinished(() => nats.close());
    return { nats, streams: (await nats.jetstreamManager()).streams };
  };
  return { server, open, inspect };
}

export const entry = (i, size = 20) => ({
  from: i * 10,
  to: i * 10 + 10,
  time: 1000 + i,
  bytes: randomBytes(size),
});
export const plain = (items) =>
  items.map((item) => ({ ...item, bytes: Buffer.from(item.bytes).toString('base64') }));
export const file = (name, body) => ({ name, bytes: Buffer.from(body) });
export const put = (journal, ...files) =>
  Promise.all(files.map(({ name, bytes }) => journal.putFile(name, bytes)));

export async function forget(journal, ...names) {
  await journal.deleteFiles((await journal.listFiles()).files.filter(({ name }) => names.includes(name)));
}

export async function readAll(journal, stream, source, after = 0, since = 0, maxBytes = MiB) {
  const all = [];
  for (;;) {
    const page = await journal.read(stream, source, all.at(-1)?.to ?? after, since, maxBytes);
    if (page.length === 0) return all;
    all.push(...page);
  }
}

export async function loadAll(journal) {
  const { files } = await journal.listFiles();
  const all = await Promise.all(files.map(async (each) => file(each.name, await journal.readFile(each))));
  return plain(all.sort((a, b) => (a.name < b.name ? -1 : 1)));
}

/** How many messages the files take. Two more hold the journal's identity and its format. */
export async function fileMessages(streams) {
  return (await streams.info('rangecast-values')).state.messages - 2;
}
