/** Set-up for the model tests: one stream's fan-out, fed by made-up sources, an unreliable tree and a slow replay. */

import { Fanout } from '../../src/broker/fanout.js';
import { Registration } from '../../src/broker/registration.js';
import { GroupCursor } from '../../src/consume/group-cursor.js';
import { parseFilter } from '../../src/filter/parse.js';
import { pruneBatch } from '../../src/log/record-batch.js';
import { LargeSnapshots } from '../../src/views/large-snapshots.js';
import { batchOf, eventsOf, range, type World } from '../log/world.js';

/** The tree prunes events from this `x` on, so filters stay below it. */
export const PRUNED_FROM = 8;

export function stream(world: World, { queries = undefined, ...options } = {}) {
  const context = world.context(options);
  const { clock } = context;
  const sources = new Map();
  /** Every event, with its source, its sequence number, and its time of day by that source. */
  const published = [];
  const directory = {
    knownSince: 0,
    synced: true,
    eras: ['era-1'],
    currentEra: () => directory.eras.at(-1),
    remembers: (era) => directory.eras.includes(era),
    predatesEras: () => false,
    isLive: (info) => info.stoppedAt === undefined,
    get: (id) => sources.get(id)?.info,
    find: (id) => sources.get(id)?.info,
    of: () => [...sources.values()].map(({ info }) => info),
  };

  const pageOf = ({ source, after, upTo, since }) => {
    const { log, head, dropped, state, skew } = sources.get(source);
    if (state === 'crashed')
      return {
        segments: [],
        head: after,
        final: true,
        loss: { reason: 'source_lost', upTo: Number.POSITIVE_INFINITY },
      };
    if (state === 'silent' || world.chance(0.2)) return undefined;
    const segments = log
      .filter(({ from, to }) => to > after && from < upTo)
      .slice(0, dropped.to > after ? undefined : 1 + world.int(4))
      .map(({ from, to, batch }) => ({
        from: Math.max(from, after),
        to,
        batch: to > dropped.to && batch.time >= since ? batch : undefined,
      }));
    const loss = after < Math.min(dropped.to, upTo) ? { reason: 'log_expired', upTo: dropped.to } : undefined;
    return { segments, head, exact: true, wall: clock.wall() + skew, loss };
  };
  const services = {
    directory,
    detector: { incomplete: false, recentlySplit: false },
    trees: {
      positionOf: (id) => sources.get(id).brought,
      isFlowing: (id) => ['live', 'silent'].includes(sources.get(id).state),
      interest: () => ({ encode() {} }),
    },
    replay: {
      fetch: (request, done) =>
        clock.after(1 + world.int(40), () => {
          const [source, page] = [sources.get(request.source), pageOf(request)];
          source.known = Math.max(source.known, page?.head ?? 0);
          done(page);
        }),
    },
    values: { queries },
  };
  const fanout = new Fanout(context, services, 's', {
    keys: 0,
    cacheBytes: 0,
    large: new LargeSnapshots(context),
  });

  const bring = (source, segment) => {
    source.brought = Math.max(source.brought, segment.to);
    source.known = Math.max(source.known, segment.to);
    fanout.offer(source.id, segment, undefined);
  };
  world.everyTick(context, () => {
    for (const source of sources.values())
      if (source.state === 'live') bring(source, { from: source.head, to: source.head });
    fanout.tick();
  });

  /** A source whose clock is up to ten minutes off. */
  const addSource = (id: string, skew = world.int(1_200_000) - 600_000) => {
    const info = { id, stream: 's', origin: context.mesh.self, revision: 0, heardAt: clock.now() };
    const source = {
      id,
      info,
      skew,
      log: [],
      head: 0,
      brought: 0,
      /** The highest sequence number that the tree or a replay has told the subscribers' broker of. */
      known: 0,
      dropped: { to: 0 },
      /** `silent`: no heartbeat and no replay. `off the tree`: replay only. Or `crashed`. */
      state: 'live',
      /** Logs a batch, and returns its segment. Nothing is sent. */
      append(events: object[], rest = {}) {
        const from = source.head;
        const marked = events.map((event, i) => ({ ...event, source: id, seq: from + 1 + i }));
        published.push(...marked.map((event) => ({ ...event, time: clock.wall() + skew })));
        source.head += events.length;
        source.log.push({
          from,
          to: source.head,
          batch: batchOf(marked, clock.wall() + skew, from + 1, rest),
        });
        return source.log.at(-1);
      },
      send: (segment) => bring(source, segment),
      /** The segment arrives late, pruned or whole, and never, once or twice. */
      sendBadly({ from, to, batch }) {
        const rows = eventsOf(batch.events).flatMap(({ x }, row) => (x < PRUNED_FROM ? [row] : []));
        for (const _ of range(world.pick([0, 1, 1, 2]))) {
          const part = world.chance(0.7) ? pruneBatch(batch, rows) : batch;
          clock.after(world.int(60), () => bring(source, { from, to, batch: part }));
        }
      },
      dropLog() {
        source.dropped = { to: source.head };
      },
      crash() {
        source.state = 'crashed';
        info.stoppedAt = clock.now();
        fanout.notice(id);
      },
      /** Overrules the report of its crash. */
      revive(state = 'live') {
        source.state = state;
        Object.assign(info, { stoppedAt: undefined, heardAt: clock.now(), revision: info.revision + 1 });
      },
    };
    sources.set(id, source);
    fanout.notice(id);
    return source;
  };

  /** A group of one subscription to `x` from `low` to `high`, which resumes if it has a cursor. */
  const subscribe = (low = 0, high = PRUNED_FROM - 1, from = undefined, numbered = false) => {
    const [got, gaps, gapsAt] = [[], [], []];
    const client = { pending: 0, reserved: 0, whenDrained() {} };
    const group = {
      hits: 0,
      numbered,
      cursor: new GroupCursor(context, fanout.reader, () => undefined, from?.floor),
      sendCursor() {},
      gap(_ids, reason) {
        gaps.push(reason);
        gapsAt.push(got.length);
      },
      deliver(_source, { events }, { rows, from, to }) {
        for (const row of rows.subarray(from, to)) got.push(JSON.parse(events.text(row)));
      },
    };
    const subscription = new Registration(1, group, parseFilter({ x: [low - 0.5, high + 0.5] }));
    fanout.join(group, from, client);
    fanout.add(subscription, from !== undefined);
    group.cursor.begin();
    fanout.resuming.get(group)?.start();
    return {
      got,
      gaps,
      /** How many events had come before each gap. */
      gapsAt,
      client,
      known: Object.fromEntries([...sources].map(([id, { known }]) => [id, known])),
      wants: ({ x }) => x >= low && x <= high,
      cursor: () => group.cursor.issue(),
      isLive: () => !fanout.resuming.has(group),
    };
  };
  return { context, directory, fanout, published, addSource, subscribe };
}

/** Each source's sequence numbers, in the order given. */
export function bySource(events) {
  const lists = {};
  for (const { source, seq } of events) lists[source] = [...(lists[source] ?? []), seq];
  return lists;
}
