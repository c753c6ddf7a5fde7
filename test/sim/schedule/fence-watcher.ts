import { Client } from '../../../src/client/client.js';
import type { Cluster, Member } from '../cluster.js';
import type { FenceWatch, History } from '../oracle/history.js';
import { filterOf } from './driver.js';
import type { Faults } from './faults.js';
import { KEYED_STREAM, VISIT_STREAM } from './schedule.js';
import { tapped } from './wire-tap.js';

const FENCES: FenceWatch['fences'] = [
  { name: 'west', box: [0, 50, 0, 99], margin: 0 },
  { name: 'middle', box: [30, 70, 20, 80], margin: 10 },
];

/** Adds a library client that stores two fences, and hears their events through all faults. */
export function watchFences(cluster: Cluster, history: History, faults: Faults, member: Member): void {
  const { now } = history;
  const host = cluster.network.host('watcher');
  const record = { name: host.name, kind: 'library' as const, visits: [], stalls: [], closedAsSlow: [] };
  const open = tapped(cluster.socketsOf(host), record, history, (url) => faults.at(url).life);
  const client = new Client(
    member.url,
    { keepTrying: true, token: '{}', onError() {} },
    { clock: host.clock, random: cluster.random, open },
  );
  const watch: FenceWatch = {
    name: 'visits',
    client: record,
    stream: VISIT_STREAM,
    filters: [{ box: [0, 99, 0, 99], askedAt: now(), answeredAt: Infinity }],
    gaps: [],
    endedAt: Infinity,
    fences: FENCES,
    activeAt: Infinity,
    heard: [],
  };
  history.fenceWatches.push(watch);
  const hear = ({ fence, change, reason, key, event }) =>
    watch.heard.push({ fence, change, reason, key, n: event.n, at: now() });
  client
    .subscribe(VISIT_STREAM, {}, hear, { onGap: ({ reason }) => watch.gaps.push({ reason, at: now() }) })
    .then(() => {
      watch.filters[0].answeredAt = now();
      return Promise.all(
        FENCES.map(({ name, box, margin }) =>
          client.fence(KEYED_STREAM, {
            name,
            filter: filterOf(box),
            margin: margin || undefined,
            to: VISIT_STREAM,
          }),
        ),
      );
    })
    .then(
      () => {
        watch.activeAt = now();
      },
      () => {},
    );
}
