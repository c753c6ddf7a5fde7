/**
 * What shortcuts, placement and zones do. These are counts, so they do not depend on the machine.
 *
 *   npx tsx bench/roster.ts [hops] [shares] [zones]
 */
import { hashText } from '../src/core/hash.js';
import { DEFAULT_LIMITS } from '../src/protocol/limits.js';
import { BUCKETS, bucketOf, hashKey } from '../src/store/placement.js';
import { greedyPaths, mean, membersAt, ownersOf } from '../test/roster/members.js';
import { Cluster } from '../test/sim/cluster.js';
import { seeded } from '../test/sim/random.js';
import { median, printTable } from './figures.js';

const PAIRS = 300;
const KEYS = 1_000_000;
const MESHES = 51;
/** Virginia, Frankfurt and Singapore. */
const SITES: [number, number][] = [
  [-77.5, 39],
  [8.7, 50.1],
  [103.8, 1.4],
];
const EVENTS = 9000;

function hops(): void {
  const rows = [8, 100, 1000, 10_000].map((count) => {
    const random = seeded(count);
    const members = membersAt(count, random);
    const [plain, short] = [0, DEFAULT_LIMITS.shortcuts].map((each) =>
      greedyPaths(members, each, PAIRS, random),
    );
    return {
      Brokers: count,
      'Mean, Delaunay links alone': mean(plain.hops),
      Most: Math.max(...plain.hops),
      'Mean, with shortcuts': mean(short.hops),
      'Most, with': Math.max(...short.hops),
      'Links chosen': mean(short.links),
    };
  });
  printTable(`Hops between ${PAIRS} random pairs`, rows);
}

function shares(): void {
  const keysByBucket = new Uint32Array(BUCKETS);
  for (let key = 0; key < KEYS; key++) keysByBucket[bucketOf(hashKey(hashText('fleet'), String(key)))]++;
  const random = seeded(1);
  const rows = [3, 10, 30, 100].map((count) => {
    const meshes = Array.from({ length: MESHES }, () => {
      const members = membersAt(count, random);
      const owned = members.map(() => 0);
      ownersOf(members).forEach((owner, bucket) => {
        owned[members.indexOf(owner)] += (keysByBucket[bucket] * count) / KEYS;
      });
      return owned;
    });
    return {
      Brokers: count,
      Largest: median(meshes.map((owned) => Math.max(...owned))),
      Smallest: median(meshes.map((owned) => Math.min(...owned))),
    };
  });
  printTable(`Shares of ${KEYS} keys over the mean: the median of ${MESHES} meshes`, rows);
}

/** Three brokers at each site publish, and each has a subscriber to everything. */
async function bytesBetweenSites(named: boolean, key: string | undefined): Promise<number> {
  const cluster = new Cluster(1);
  const members = Array.from({ length: 9 }, (_, i) =>
    cluster.add({ position: SITES[i % 3], settings: { zone: named ? `site-${i % 3}` : undefined } }),
  );
  await cluster.settle();
  const clients = members.map((member) => cluster.client(member).client);
  let delivered = 0;
  for (const client of clients) await cluster.outcome(client.subscribe('vans', {}, () => delivered++));
  const publish = async (): Promise<void> => {
    for (const [i, client] of clients.entries()) {
      const events = Array.from({ length: EVENTS / 9 }, (_, n) => ({
        id: `van-${i}-${n}`,
        lon: 360 * cluster.random() - 180,
        lat: 180 * cluster.random() - 90,
        speed: n % 130,
      }));
      await cluster.outcome(client.publish('vans', events, { key }));
    }
    await cluster.run(500);
  };
  await publish();
  let bytes = 0;
  const siteOf = (host: unknown): number => members.findIndex((member) => member.host === host) % 3;
  cluster.network.onFrame((from, to, size) => {
    if (siteOf(from) >= 0 && siteOf(to) >= 0 && siteOf(from) !== siteOf(to)) bytes += size;
  });
  await publish();
  if (delivered !== 2 * 9 * EVENTS) throw new Error(`${delivered} events were delivered`);
  return bytes / EVENTS;
}

async function zones(): Promise<void> {
  const rows = [];
  for (const key of [undefined, 'id']) {
    const [without, named] = [await bytesBetweenSites(false, key), await bytesBetweenSites(true, key)];
    rows.push({ Events: key ? 'Keyed' : 'Plain', 'Without zones': without, 'With zones': named });
  }
  printTable('Bytes between three sites, for each event', rows);
}

const parts: Record<string, () => void | Promise<void>> = { hops, shares, zones };
const asked = process.argv.slice(2);
const unknown = asked.find((name) => !(name in parts));
if (unknown !== undefined)
  throw new Error(`No part is named ${unknown}. There are: ${Object.keys(parts).join(', ')}.`);
for (const name of asked.length > 0 ? asked : Object.keys(parts)) await parts[name]();
