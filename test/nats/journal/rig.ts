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
/** Its first byte is its version. */
export const value = (key, body, version = 1, stream = 's') => ({
  stream,
  key,
  bytes: Buffer.concat([Buffer.of(version), Buffer.from(body)]),
});
export const versionOf = (bytes) => bytes[0];
export const put = (journal, ...values) => journal.storeValues(values, versionOf);
export const forget = (journal, ...values) => journal.forgetValues(values, versionOf);

export async function readAll(journal, stream, source, after = 0, since = 0, maxBytes = MiB) {
  const all = [];
  for (;;) {
    const page = await journal.read(stream, source, all.at(-1)?.to ?? after, since, maxBytes);
    if (page.length === 0) return all;
    all.push(...page);
  }
}

export async function loadAll(journal) {
  const all = [];
  await journal.loadValues((values) => all.push(...values));
  return plain(all.sort((a, b) => (a.key < b.key ? -1 : 1)));
}

/** How many messages the values and their parts take. One more holds the journal's identity. */
export async function valueMessages(streams) {
  return (await streams.info('rangecast-values')).state.messages - 1;
}
