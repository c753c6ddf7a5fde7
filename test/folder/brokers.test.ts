/** Real brokers with their journal in a folder. */

import { readdirSync, renameSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { afterEach, describe, expect, it } from 'vitest';
import { connect } from '../../src/client/node.js';
import { gatherSettings } from '../../src/server/gather-settings.js';
import { isFolder, mayMeanFolder } from '../../src/server/journal-address.js';
import { readSettings } from '../../src/server/settings.js';
import { WireClient } from '../compatibility/wire-client.js';
import { collect, numbers, owned, range, readyBroker, sorted, until, untilLength } from '../nats/rig.js';
import { storedValues } from '../store/stored-values.js';
import { BrokerProcess, stopProcesses } from '../support/processes.js';
import { setUp } from './rig.js';

afterEach(stopProcesses);

const clientOf = ({ url }) => owned(connect(url, { discover: false, closeTimeout: 0, onError() {} }));
const VANS = range(0, 40).map((n) => ({ n, x: 50 }));

async function valuesOf(client, stream) {
  const { events } = await until(async () => {
    const answer = await client.query(stream);
    expect(answer.partial).toBe(false);
    return answer;
  });
  return events.sort((a, b) => a.n - b.n);
}

it('keeps values, their ttl, fences and cursors through SIGKILL of every worker', async () => {
  const { folder } = setUp();
  const machine = await BrokerProcess.start(['--journal', folder, '--workers', '2']);
  const [client, wire] = [await clientOf(machine), await WireClient.open(machine.url)];
  const fence = { op: 'fence', id: 1, stream: 'vans', name: 'depot', filter: { x: [0, 10] }, to: 'visits' };
  expect(await wire.ask(fence)).toMatchObject({ op: 'ok' });
  await client.publish('vans', VANS, { key: 'n', ttl: 3600 });
  const subscription = await client.subscribe('s', {}, () => {});
  await subscription.close();
  for (const n of range(0, 5)) await client.publish('s', { n });
  const { workers, journal } = await machine.status();
  expect(journal).toEqual({ writable: true, losses: 0 });
  await client.publish('vans', { n: 99, x: 50 }, { key: 'n', ttl: 1 });
  // Stopped, the primary starts no new worker.
  machine.signal('SIGSTOP');
  for (const { pid } of workers) process.kill(pid, 'SIGKILL');
  machine.signal('SIGKILL');
  await Promise.all([machine.process.exited, client.close()]);

  const later = await clientOf(await readyBroker({ journal: { url: folder } }));
  const gaps = [];
  const missed = await collect(
    later,
    's',
    {},
    { cursor: subscription.cursor, onGap: (gap) => gaps.push(gap) },
  );
  await untilLength(missed, 5);
  await until(async () => expect(await valuesOf(later, 'vans')).toEqual(VANS));
  const visits = await collect(later, 'visits');
  await later.publish('vans', { n: 7, x: 5 }, { key: 'n' });
  await until(() => expect(visits).toMatchObject([{ fence: 'depot', change: 'enter', event: { n: 7 } }]));
  expect([sorted(numbers(missed)), gaps]).toEqual([range(0, 5), []]);
});

it('counts the loss of the folder, stores the values again, and reports a second mesh', async () => {
  const { parent, folder, open } = setUp();
  const options = { timers: { heartbeat: 100 }, journal: { url: folder } };
  const first = await readyBroker(options);
  const client = await clientOf(first);
  await client.publish('vans', VANS, { key: 'n' });
  renameSync(folder, join(parent, 'moved'));
  await until(() => expect(first.status().journal.losses).toBe(1));
  const journal = await open();
  await until(async () => expect((await storedValues(journal, 'vans')).size).toBe(VANS.length));
  const stranger = await readyBroker(options);
  await until(() => expect(first.status().journal.sharedWith).toBe(stranger.url));
});

describe('--journal', () => {
  it.each(['./data', '../data', '.', '.data', '/var/lib/rangecast', './a,b@c:1'])(
    'takes %s for a folder',
    (journal) => {
      expect(gatherSettings({ journal }, {})).toEqual({ journal: { url: resolve(journal) } });
      expect(isFolder(readSettings({ journal: { url: journal } }).journal.url)).toBe(true);
    },
  );

  it.each([
    ['nats://a.test:4222', false],
    ['TLS://a.test', false],
    ['a.test:4222', false],
    ['a.test,nats://b.test', false],
    ['.token@a.test', false],
    ['127.0.0.1', false],
    ['localhost', false],
    ['nats', true],
    ['data/journal', true],
  ])('takes %s for NATS, as ever', (url, warns) => {
    expect(readSettings(gatherSettings({ journal: url }, {})).journal).toEqual({ url });
    expect([isFolder(url), mayMeanFolder(url)]).toEqual([false, warns]);
  });

  it.each([
    'nats:/a.test:4222',
    'nats//a.test',
    '//a.test:4222',
    '://a.test',
    'nat://a.test',
    'file:///data',
  ])('refuses %s', (journal) =>
    expect(() => readSettings(gatherSettings({ journal }, {}))).toThrow(
      /must look like nats:\/\/.*or be a folder/,
    ),
  );

  it('starts a folder in a config file at that file, and refuses replicas for it', () => {
    const { parent, folder } = setUp();
    const config = join(parent, 'broker.json');
    writeFileSync(config, JSON.stringify({ journal: './data' }));
    expect(gatherSettings({ config }, {})).toEqual({ journal: { url: folder } });
    expect(() => readSettings(gatherSettings({ config, journalReplicas: '3' }, {}))).toThrow(
      'Replicas need NATS',
    );
    expect(readdirSync(parent)).toEqual(['broker.json']);
  });
});
