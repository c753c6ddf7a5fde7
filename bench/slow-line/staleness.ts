/** How old a view's values get on a slow line. The cases run side by side, each with a broker of its own. */

import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from '../../dist/client/node.js';
import { TemporaryMesh } from '../../dist/load/temporary-mesh.js';
import { probe, probeFlags, statusOf } from '../compare/brokers.js';
import { median, printTable } from '../figures.js';
import { Fleet } from './fleet.js';
import { Throttle } from './throttle.js';
import { Viewer } from './viewer.js';

const LINE = { bytesPerSecond: 250_000, delayMs: 20 };
const VANS = 1000;
const REPORTS_PER_SECOND = 5000;
const PUBLISH_MS = 50;
/** The brokers take the stream for this long before any view starts, so that their code is compiled. */
const WARM_UP_MS = 5000;
const SAMPLE_MS = 230;
/** Seconds from the start of the view. */
const EARLY = [5, 7];
const LATE = [40, 42];
const STREAM = 'vans';

const conflate = 250;
const fields = ['lon', 'lat', 't'];

interface Case {
  title: string;
  options: object;
  compress: boolean;
}

const CASES: Case[] = [
  { title: 'None', options: {}, compress: false },
  { title: '`conflate`', options: { conflate }, compress: false },
  { title: '`fields`', options: { fields }, compress: false },
  { title: 'Compression', options: {}, compress: true },
  { title: 'All three', options: { conflate, fields }, compress: true },
];

const startBroker = (compress: boolean): Promise<TemporaryMesh> =>
  TemporaryMesh.start([{ compress }], probeFlags());
const worst = (values: readonly number[]): number => values.reduce((a, b) => Math.max(a, b));
const spread = (values: readonly number[], digits: number): string =>
  `${median(values).toFixed(digits)} / ${worst(values).toFixed(digits)}`;

/** In MiB: what is left after a collection, and what the budget counts. */
async function memoryOf({ processes, urls }: TemporaryMesh): Promise<{ held: number; counted: number }> {
  const { held } = await probe(processes[0], 'collect');
  const { memory } = await statusOf(urls[0]);
  const counted = Object.values(memory).reduce((sum, bytes) => sum + bytes, -memory.limit);
  return { held: held / 2 ** 20, counted: counted / 2 ** 20 };
}

async function watch(viewer: Viewer, throttle: Throttle): Promise<Record<string, string | number>> {
  const start = performance.now();
  const seconds = (): number => (performance.now() - start) / 1000;
  const early: number[] = [];
  const late: number[] = [];
  let oldest = 0;
  while (seconds() < LATE[1]) {
    viewer.ask();
    await sleep(SAMPLE_MS);
    if (seconds() < EARLY[0]) continue;
    const ages = viewer.ages();
    if (!viewer.connected || ages.length !== VANS)
      throw new Error(
        `A viewer holds ${ages.length} keys, and is ${viewer.connected ? '' : 'not '}connected.`,
      );
    oldest = Math.max(oldest, worst(ages));
    if (seconds() < EARLY[1]) early.push(...ages);
    if (seconds() >= LATE[0]) late.push(...ages);
  }
  return {
    [`Age at ${EARLY[0]} s`]: spread(early, 2),
    [`Age at ${LATE[0]} s`]: spread(late, 2),
    'Oldest ever': oldest.toFixed(2),
    'Changes/s': viewer.changes / seconds(),
    'Bytes a change': throttle.carried / viewer.changes,
    'Line used': `${Math.round((100 * throttle.carried) / seconds() / LINE.bytesPerSecond)}%`,
    'Round trip, ms': spread(viewer.roundTrips(), 0),
  };
}

export async function staleness(): Promise<void> {
  const brokers = await Promise.all(CASES.map(({ compress }) => startBroker(compress)));
  const publishers = await Promise.all(brokers.map(({ urls }) => connect(urls[0])));
  const fleet = new Fleet(VANS);
  const publish = (count: number): Promise<unknown> => {
    const events = fleet.next(count);
    return Promise.all(publishers.map((publisher) => publisher.publish(STREAM, events, { key: 'id' })));
  };
  let published = publish(VANS);
  await published;
  const start = performance.now();
  let reports = 0;
  const timer = setInterval(() => {
    const due = Math.floor(((performance.now() - start) * REPORTS_PER_SECOND) / 1000) - reports;
    reports += due;
    if (due > 0) published = publish(due);
  }, PUBLISH_MS);
  await sleep(WARM_UP_MS);

  const throttles = await Promise.all(brokers.map(({ urls }) => Throttle.start(urls[0], LINE)));
  const viewers = await Promise.all(
    CASES.map(({ options }, i) => Viewer.open(throttles[i].url, STREAM, options)),
  );
  const figures = await Promise.all(viewers.map((viewer, i) => watch(viewer, throttles[i])));

  // With the stream and the lines stopped, what a broker frees when its viewer goes is what it held for it.
  for (const throttle of throttles) throttle.stalled = true;
  clearInterval(timer);
  await published;
  await Promise.all(publishers.map((publisher) => publisher.close()));
  const before = await Promise.all(brokers.map(memoryOf));
  for (const each of [...viewers, ...throttles]) each.close();
  for (const { urls } of brokers) while ((await statusOf(urls[0])).gauges.connections > 0) await sleep(50);
  const after = await Promise.all(brokers.map(memoryOf));
  await Promise.all(brokers.map((broker) => broker.close()));
  printTable(
    `A view of ${VANS} keys with ${REPORTS_PER_SECOND} changes a second, on ${(8 * LINE.bytesPerSecond) / 1e6} Mbit/s. ` +
      'Ages are in seconds, and pairs are median / worst',
    CASES.map(({ title }, i) => ({
      Options: title,
      ...figures[i],
      'Held MiB': (before[i].held - after[i].held).toFixed(2),
      'Counted MiB': (before[i].counted - after[i].counted).toFixed(2),
    })),
  );
}
