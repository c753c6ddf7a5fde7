import type { LiveView } from '../../src/client/types.js';
import { Cluster } from './cluster.js';
import { inside, Ledger, type Publication, type Sent, type View } from './delivery-oracle.js';
import { randomView, type Verdict } from './event-schedule.js';
import { Saboteur } from './faults.js';

const STORM_MS = 30_000;
const STEP_MS = 100;
const KEYS_EACH = 30;

const sorted = (events: Iterable<Sent>) =>
  JSON.stringify([...events].map(({ n }) => n).sort((a, b) => a - b));

/**
 * One seeded run over current values. Each key has one writer, so its last write is its true value.
 * Brokers die one at a time, which is what the copies are there to survive.
 */
export async function runValueSchedule(seed: number): Promise<Verdict> {
  const cluster = new Cluster(seed);
  const { clock, random } = cluster;
  await cluster.grow(4 + Math.floor(random() * 8));
  const faults: string[] = [];
  const connect = () => cluster.client(cluster.pick(cluster.live), { onError() {}, onGap() {} });
  const writers = [connect(), connect()];
  const readers = [connect(), connect(), connect()];
  const hosts = [...writers, ...readers].map(({ host }) => host);
  const saboteur = new Saboteur(cluster, hosts, {
    sourcesDie: true,
    longestOutage: 12_000,
    deathSpacing: 8000,
  });

  /** The states that a key may be in: one, unless a write has failed with an unknown outcome. */
  const truth = new Map<string, { state: Sent | undefined; sure: boolean }>();
  const publications: Publication[] = [];
  let open = 0;
  const write = (by: number, key: string, remove: boolean) => {
    const { client, host } = writers[by];
    const event: Sent = { n: publications.length + 1, by, key, x: random() * 100, y: random() * 100 };
    const ttl = random() < 0.1 ? 1 + random() * 5 : undefined;
    const publication = { event, at: clock.now(), acknowledged: false, mayBeLost: () => true };
    const entry = { state: remove || ttl ? undefined : event, sure: false };
    publications.push(publication);
    truth.set(key, entry);
    open++;
    host.clock.soon(() =>
      (remove ? client.delete('v', key) : client.publish('v', event, { key: 'key', ttl }))
        .then(() => {
          entry.sure = true;
          publication.acknowledged = !remove;
        })
        .catch(() => {})
        .finally(() => open--),
    );
  };

  let changes = 0;
  const trackers = readers.flatMap(({ client }) =>
    [0, 1].map(() => {
      const tracker = {
        view: randomView(random),
        told: new Map<string, Sent>(),
        live: undefined as LiveView<Sent> | undefined,
      };
      const onChange = (change: string, event: Sent, key: string) => {
        changes++;
        if ((change === 'enter') === tracker.told.has(key)) faults.push(`${change} of ${key} out of turn`);
        if (change === 'exit') tracker.told.delete(key);
        else tracker.told.set(key, event);
      };
      clock.after(random() * 10_000, async () => {
        tracker.live = await client.track<Sent>('v', { ...tracker.view }, { onChange });
      });
      return tracker;
    }),
  );
  const ledger = new Ledger();
  const plain: View = randomView(random);
  await cluster.outcome(
    readers[0].client.subscribe<Sent>(
      'v',
      { ...plain },
      (event) => ledger.received.push({ event, at: clock.now() }),
      {
        onGap: ({ reason }) => ledger.gaps.push({ reason, at: clock.now() }),
      },
    ),
  );
  ledger.filters.push({ view: plain, askedAt: 0, answeredAt: clock.now() });

  for (const end = clock.now() + STORM_MS; clock.now() < end; await cluster.run(STEP_MS)) {
    for (const by of [0, 0, 1, 1]) write(by, `${by}-${Math.floor(random() * KEYS_EACH)}`, random() < 0.1);
    if (random() < 0.04) saboteur.strike();
    const tracker = cluster.pick(trackers);
    if (random() < 0.1 && tracker.live) {
      tracker.view = randomView(random);
      tracker.live
        .update({ ...tracker.view })
        .catch((error) => faults.push(`update refused: ${error.message}`));
    }
  }
  await cluster.run(Math.max(0, saboteur.calmAt - clock.now()) + 8000, 250);
  await cluster.until(() => open === 0, 120_000, 250).catch(() => faults.push('a write was never answered'));
  for (const [key, { sure }] of truth) if (!sure) write(Number(key[0]), key, false);

  const values = (view?: View) =>
    [...truth.values()].flatMap(({ state }) => (state && (!view || inside(view, state)) ? [state] : []));
  const check = () => [
    ...trackers.flatMap(({ view, told }, i) =>
      sorted(told.values()) === sorted(values(view))
        ? []
        : [`view ${i} is ${sorted(told.values())}, not ${sorted(values(view))}`],
    ),
    ...ledger.faults(publications, 0),
  ];
  await cluster.run(8000, 250);
  for (let waited = 0; waited < 90_000 && check().length > 0; waited += 5000) await cluster.run(5000, 250);

  const ask = async (view: View | undefined, options = {}) => {
    for (let tries = 0; tries < 20; tries++) {
      const result = await cluster.outcome(
        cluster.pick(readers).client.query<Sent>('v', view && { ...view }, options),
        60_000,
        20,
      );
      if (!result.partial) return result;
      await cluster.run(5000, 250);
    }
    throw new Error('Queries stay partial.');
  };
  const expect = (what: string, got: unknown, wanted: unknown) =>
    got === wanted || faults.push(`${what} is ${got}, not ${wanted}`);
  const view = randomView(random);
  const distance = ({ x, y }: Sent) => Math.hypot(x - 50, y - 50);
  const beats = (a: Sent, b: Sent) => a !== b && a.x <= b.x && a.y >= b.y;
  expect('everything', sorted((await ask(undefined)).events), sorted(values()));
  expect('the range', sorted((await ask(view)).events), sorted(values(view)));
  expect('the count', (await ask(view, { count: true })).count, values(view).length);
  expect(
    'the nearest',
    (await ask(undefined, { nearest: { to: { x: 50, y: 50 }, k: 5 } })).events.map(({ n }) => n).join(),
    values()
      .sort((a, b) => distance(a) - distance(b))
      .slice(0, 5)
      .map(({ n }) => n)
      .join(),
  );
  expect(
    'the skyline',
    sorted((await ask(undefined, { skyline: { x: 'min', y: 'max' } })).events),
    sorted(values().filter((b) => !values().some((a) => beats(a, b)))),
  );
  return {
    faults: [...cluster.faults, ...faults, ...check()],
    history: saboteur.history,
    delivered: changes + ledger.received.length,
    gaps: ledger.gaps.length,
  };
}
