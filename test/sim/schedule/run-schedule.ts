/** Runs any schedule, lets the mesh recover, and has the history judged. */

import { Cluster } from '../cluster.js';
import { accuracy } from '../delaunay-oracle.js';
import { type Failure, History, type Life } from '../oracle/history.js';
import { judge } from '../oracle/judge.js';
import { HEALING, overlaps } from '../oracle/timeline.js';
import { authenticate, Clients } from './clients.js';
import { Faults } from './faults.js';
import { watchFences } from './fence-watcher.js';
import { askFinalQueries } from './final-queries.js';
import { MapViewer } from './map-viewer.js';
import { REPLAY_WINDOW, type Schedule, SOURCE_MEMORY } from './schedule.js';

/** How long after the last fault everything must be right. */
const PATIENCE = 3 * REPLAY_WINDOW;
/** A longer time to live outlasts the run. */
const SHORT_TTL = 60_000;

export interface Verdict {
  failures: Failure[];
  /** Events and changes that clients received. */
  delivered: number;
  gaps: number;
  /** By brokers that ran at the end. */
  cachedPans: number;
  history: History;
}

export async function runSchedule({
  seed,
  limits: { bytesPerSecond, turn = 10, checkpoint = 60_000, ...limits },
  steps,
}: Schedule): Promise<Verdict> {
  const timers = {
    replayWindow: REPLAY_WINDOW,
    sourceMemory: SOURCE_MEMORY,
    overload: 1000,
    turn,
    checkpoint,
  };
  const overlayTimers = { missingMs: REPLAY_WINDOW, probeMs: 2000, handshakeMs: 2000 };
  const cluster = new Cluster(seed, { limits, timers, overlayTimers, authenticate }, { bytesPerSecond });
  const start = cluster.clock.now();
  const history = new History(() => cluster.clock.now() - start);
  const faults = new Faults(
    cluster,
    history,
    steps.some((step) => step.do === 'overload'),
  );
  const clients = new Clients(cluster, history, faults);
  let failures: Failure[];
  let viewer: MapViewer | undefined;
  try {
    for (const { at, ...step } of steps) {
      await cluster.run(at - history.now());
      if ('client' in step && seed % 3 === 1 && cluster.live.length > 0)
        viewer ??= new MapViewer(cluster, cluster.live[0]);
      if ('client' in step && seed % 3 === 2 && cluster.live.length > 0 && history.fenceWatches.length === 0)
        watchFences(cluster, history, faults, cluster.live[0]);
      if ('client' in step) clients.apply(step);
      else faults.apply(step);
    }
    failures = await recover(cluster, history, faults, clients, viewer);
  } catch (error) {
    failures = [{ kind: 'exception', detail: error.stack }];
  }
  // Brokers that start beyond a cut and find only each other form a second mesh.
  const beganApart = ({ stray, name, from }: Life) =>
    stray ||
    history.cuts.some(
      (cut) =>
        overlaps(cut, from) &&
        history.lives.every(
          (other) => other.from >= cut.from || other.stoppingAt <= from || cut.parts(name, other.name),
        ),
    );
  const expected = (message: string) =>
    (message.startsWith('the journal has lost') && history.journalLosses.length > 0) ||
    (message.startsWith('another live mesh') && history.lives.some(beganApart));
  for (const detail of cluster.faults)
    if (!expected(detail)) failures.unshift({ kind: 'error logged', detail });
  const { subscriptions, views } = history;
  const sum = (lists: unknown[][]) => lists.reduce((total, list) => total + list.length, 0);
  return {
    failures,
    delivered: sum([
      ...subscriptions.map(({ received }) => received),
      ...views.map(({ changes }) => changes),
      ...history.fenceWatches.map(({ heard }) => heard),
    ]),
    gaps: sum([...subscriptions, ...views].map(({ gaps }) => gaps)),
    cachedPans: cluster.total('cachedPans'),
    history,
  };
}

/** Waits out the faults, does what an operator would, and stops as soon as all is right. */
async function recover(
  cluster: Cluster,
  history: History,
  faults: Faults,
  clients: Clients,
  viewer: MapViewer | undefined,
): Promise<Failure[]> {
  const records = [...clients.all.values()].map(({ record }) => record);
  const outages = [...history.cuts, ...history.journalTroubles, ...records.flatMap(({ stalls }) => stalls)];
  await cluster.run(Math.max(0, ...outages.map(({ to }) => to - history.now())) + 1000);
  const calmAt = history.now();
  const expiring = () =>
    history.appends.some(
      ({ write, at }) => write?.ttlMs < SHORT_TTL && at + write.ttlMs + 500 > history.now(),
    );
  for (let pause = 1000; ; pause *= 1.3) {
    const waited = history.now() - calmAt;
    faults.forgetVanished();
    if (waited > HEALING) restartMissing(faults, clients);
    const brokers = cluster.live.map(({ broker }) => broker);
    const whole =
      brokers.length > 0 &&
      brokers.every(({ ready }) => ready) &&
      history.lives.every(({ end, to }) => end === undefined || to < Infinity) &&
      accuracy(brokers.map(({ context }) => context.mesh)) === 1;
    if (!whole && waited > PATIENCE)
      return [{ kind: 'mesh not whole', detail: `${waited} ms after the last fault` }];
    if (whole && (!expiring() || waited > PATIENCE)) {
      const keyed = history.views.length > 0 || history.writes.some(({ key }) => key !== undefined);
      const { current, failures } = keyed
        ? await askFinalQueries(cluster, history)
        : { current: [], failures: [] };
      if (current && viewer) failures.push(...viewer.check(current));
      failures.unshift(...judge(history, current));
      if (failures.length === 0 || waited > PATIENCE) return failures;
    }
    await cluster.run(pause);
  }
}

/** Starts a broker where there is none to join, or none at any address that a client knows. */
function restartMissing(faults: Faults, clients: Clients): void {
  const journal = faults.processes.at(-1)?.life.journalled || undefined;
  const start = (broker: number) =>
    faults.apply({ do: 'start', broker, position: [broker * 9, broker ** 2], journal });
  if (!faults.staying.some(({ member }) => member.broker.context.mesh.joined)) {
    for (const { number } of faults.staying) faults.apply({ do: 'crash', broker: number });
    start(0);
  }
  // A broker whose join addresses all went before it had joined needs new ones.
  for (const { number, member, join } of faults.staying) {
    const hopeless = join.length > 0 && join.every((url) => faults.at(url)?.life.to !== Infinity);
    if (member.broker.context.mesh.joined || !hopeless) continue;
    faults.apply({ do: 'crash', broker: number });
    start(number);
  }
  for (const { record, broker } of clients.all.values())
    if (record.visits.at(-1)?.to !== Infinity) start(broker);
}
