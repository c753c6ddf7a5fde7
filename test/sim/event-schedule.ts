import type { Client } from '../../src/client/client.js';
import type { Subscription } from '../../src/client/types.js';
import { Cluster } from './cluster.js';
import { Ledger, type Publication, type Sent, type View } from './delivery-oracle.js';
import { type FaultPlan, Saboteur } from './faults.js';

const STORM_MS = 30_000;
const STEP_MS = 100;
const WINDOW_MS = 60_000;

/** By seed. In the first two kinds every source lives and every outage fits the log, so no gap is allowed. */
const PLANS: (FaultPlan & { gaps: boolean })[] = [
  { sourcesDie: false, longestOutage: 8000, gaps: false },
  { sourcesDie: false, longestOutage: 25_000, gaps: false },
  { sourcesDie: true, longestOutage: 10_000, gaps: true },
  { sourcesDie: false, longestOutage: 200_000, gaps: true },
];

export interface Verdict {
  faults: string[];
  history: string[];
  delivered: number;
  gaps: number;
}

export function randomView(random: () => number): View {
  const range = (): [number, number] => {
    const low = random() * 70;
    return [low, low + 10 + random() * 50];
  };
  return { x: range(), y: range() };
}

/** One seeded run: steady publishing and changing subscriptions through a storm of faults, then calm. */
export async function runEventSchedule(seed: number, tamper?: (cluster: Cluster) => void): Promise<Verdict> {
  const plan = PLANS[seed % PLANS.length];
  // A tight budget makes summaries merge.
  const cluster = new Cluster(seed, { limits: { summaryBoxes: seed % 3 === 0 ? 2 : 1024 } });
  const { clock, random } = cluster;
  await cluster.grow(5 + Math.floor(random() * 10));
  const faults: string[] = [];
  const connect = () => {
    const visits: { url: string; at: number }[] = [];
    const options = {
      onError: (error: Error) => faults.push(`client error: ${error.message}`),
      onState: (state: string, { url }: { url: string }) =>
        state === 'connected' && visits.push({ url, at: clock.now() }),
    };
    return { ...cluster.client(cluster.pick(cluster.live), options), visits };
  };
  const publishers = [connect(), connect(), connect()];
  const subscribers = [connect(), connect(), connect(), connect()];
  const saboteur = new Saboteur(
    cluster,
    [...publishers, ...subscribers].map(({ host }) => host),
    plan,
  );

  const publications: Publication[] = [];
  const publish = (by: number) => {
    const { client, visits, host } = publishers[by];
    const event: Sent = { n: publications.length + 1, by, x: random() * 100, y: random() * 100 };
    const at = clock.now();
    let acknowledgedAt = Infinity;
    const mayBeLost = () =>
      plan.longestOutage > WINDOW_MS ||
      visits.some(
        (visit, i) =>
          visit.at <= acknowledgedAt &&
          (visits[i + 1]?.at ?? Infinity) >= at &&
          saboteur.deaths.some((death) => death.url === visit.url && death.at >= visit.at - 15_000),
      );
    const publication = { event, at, acknowledged: false, mayBeLost };
    publications.push(publication);
    host.clock.soon(() =>
      client.publish('s', event).then(
        () => {
          publication.acknowledged = true;
          acknowledgedAt = clock.now();
        },
        () => {},
      ),
    );
  };

  const subscriptions: { ledger: Ledger; subscription?: Subscription<Sent>; busy: boolean }[] = [];
  const refilter = (entry: (typeof subscriptions)[number], send: (view: View) => Promise<unknown>) => {
    const filter = { view: randomView(random), askedAt: clock.now(), answeredAt: Infinity };
    entry.ledger.filters.push(filter);
    entry.busy = true;
    send(filter.view).then(
      () => {
        filter.answeredAt = clock.now();
        entry.busy = false;
      },
      (error) => faults.push(`sub refused: ${error.message}`),
    );
  };
  const subscribe = (client: Client) => {
    const ledger = new Ledger();
    const entry: (typeof subscriptions)[number] = { ledger, busy: false };
    subscriptions.push(entry);
    refilter(entry, async (view) => {
      entry.subscription = await client.subscribe<Sent>(
        's',
        { ...view },
        (event) => ledger.received.push({ event, at: clock.now() }),
        {
          onGap: ({ reason }) => ledger.gaps.push({ reason, at: clock.now() }),
        },
      );
    });
  };
  for (const { client } of [...subscribers, ...subscribers]) subscribe(client);
  await cluster.until(() => subscriptions.every(({ busy }) => !busy));

  const end = clock.now() + STORM_MS;
  while (clock.now() < end) {
    tamper?.(cluster);
    // The last publisher starts late and pauses, so sources also appear in the middle of faults.
    for (const by of [0, 1, 2])
      if (random() < 0.6 && (by < 2 || end - clock.now() < (seed % 25) * 1000)) publish(by);
    if (random() < 0.04) saboteur.strike();
    if (random() < 0.02) subscribe(cluster.pick(subscribers).client);
    const entry = cluster.pick(subscriptions.slice(4));
    if (random() < 0.03 && !entry.busy)
      refilter(entry, async (view) => entry.subscription?.update({ ...view }));
    await cluster.run(STEP_MS);
  }
  await cluster.run(Math.max(0, saboteur.calmAt - clock.now()) + 5000, 250);
  const check = () => [
    ...publications
      .filter(({ acknowledged }) => !acknowledged)
      .map(({ event }) => `never acknowledged ${event.n}`),
    ...subscriptions.flatMap(({ ledger, busy }, i) =>
      [...ledger.faults(publications, Infinity), ...(busy ? ['never answered'] : [])].map(
        (fault) => `sub ${i}: ${fault}`,
      ),
    ),
  ];
  // A source that vanished is given up only when the window has passed.
  for (let waited = 0; waited < WINDOW_MS * 1.5 && check().length > 0; waited += 5000)
    await cluster.run(5000, 250);
  await cluster.run(5000, 250);
  await cluster.settle().catch(() => faults.push('the overlay did not settle'));
  const gaps = subscriptions.flatMap(({ ledger }) => ledger.gaps);
  if (!plan.gaps && gaps.length > 0)
    faults.push(`needless gap: ${gaps[0].reason} at ${gaps[0].at - end + STORM_MS} ms`);
  return {
    faults: [...cluster.faults, ...faults, ...check()],
    history: saboteur.history,
    delivered: subscriptions.reduce((sum, { ledger }) => sum + ledger.received.length, 0),
    gaps: gaps.length,
  };
}
