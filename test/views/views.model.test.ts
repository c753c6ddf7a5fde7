/** What views tell their clients, against views worked out afresh from a Map of the current values. */

import { expect, it } from 'vitest';
import { Registration } from '../../src/broker/registration.js';
import { SendBuffer } from '../../src/broker/wire/send-buffer.js';
import { Semaphore } from '../../src/core/semaphore.js';
import { matches } from '../../src/filter/evaluate.js';
import { parseFilter } from '../../src/filter/parse.js';
import { EventBlock } from '../../src/match/event-block.js';
import { View } from '../../src/views/view.js';
import { stream } from '../consume/stream.js';
import { forSeeds, range, type World } from '../log/world.js';

const between = (low: number, high: number) => parseFilter({ x: [low - 0.5, high + 0.5] });

/** An owner of twelve keys, and a broker with views. Queries and events each take up to `lag.*` milliseconds. */
function tracked(world: World, limits = {}) {
  const values = new Map();
  const lag = { query: 0, event: 0 };
  const faults = { hidden: undefined };
  const queries = {
    ask(_stream, _query, filter, _deadline, done) {
      world.clock.after(world.int(lag.query), () => {
        const rows = [...values.values()]
          .filter((value) => matches(filter, value) && !faults.hidden?.(value))
          .map((value) => ({ key: value.k, text: JSON.stringify(value), version: value.version }));
        const result = { rows, count: rows.length, more: false };
        const answer = { result, partial: !!faults.hidden, positions: [['a', source.head]] };
        world.clock.after(world.int(lag.query), () => done(answer));
      });
    },
  };
  const { context, fanout, addSource } = stream(world, { queries, limits });
  const source = addSource('a');
  let version = 0;
  let arrival = 0;
  /** Without `x`, a deletion. Returns the segment, which is not sent. */
  const apply = (k: string, x?: number) => {
    const event = x === undefined ? values.get(k) : { k, x, version: version + 1 };
    const keyed = {
      attribute: x === undefined ? undefined : 'k',
      keys: [k],
      versions: [++version],
      numbers: [0],
      previous: x === undefined ? undefined : EventBlock.fromTexts([JSON.stringify(values.get(k) ?? {})]),
    };
    const segment = source.append([event], { keyed });
    if (x === undefined) values.delete(k);
    else values.set(k, JSON.parse(segment.batch.events.text(0)));
    return segment;
  };
  const write = (k: string, x?: number) => {
    const segment = apply(k, x);
    arrival = Math.max(arrival, world.clock.now() + world.int(lag.event));
    world.clock.after(arrival - world.clock.now(), () => source.send(segment));
  };
  const writeAny = (how = write) => {
    const k = `k${world.int(12)}`;
    how(k, values.has(k) && world.chance(0.25) ? undefined : world.int(12));
    return k;
  };
  const track = (low: number, high: number, { margin = 0, confined = false } = {}) => {
    const client = { shown: new Map(), changes: [], gaps: [], outcomes: [], low, high, pan };
    const sink = {
      backlog: { pending: 0 },
      gap: (_ids, reason) => client.gaps.push(reason),
      change(_id, change, key, { text }) {
        const value = JSON.parse(text);
        expect(client.shown.has(key), `${key} was in view before its ${change}`).toBe(change !== 'enter');
        if (change === 'move') expect(value.version).toBeGreaterThan(client.shown.get(key).version);
        client.changes.push([change, key, value.x]);
        if (change === 'exit') client.shown.delete(key);
        else client.shown.set(key, value);
      },
    };
    const view = new View(1, sink, new Semaphore(context.clock, 8), confined);
    fanout.add(new Registration(1, sink, [], view), false);
    function pan(low: number, high: number) {
      const inner = between(low, high);
      const outer = margin ? between(low - margin, high + margin) : inner;
      Object.assign(client, { low, high });
      fanout.live.snapshots.align(view, { inner, outer }, (outcome) => client.outcomes.push(outcome));
    }
    pan(low, high);
    return client;
  };
  const inside = ({ low, high }) => new Map([...values].filter(([, { x }]) => x >= low && x <= high));
  return { fanout, addSource, values, lag, faults, source, apply, write, writeAny, track, inside };
}

it.each([
  ['events overtake the answer', { query: 60, event: 0 }],
  ['the answer overtakes events', { query: 5, event: 60 }],
  ['both are slow', { query: 40, event: 40 }],
])('ends with the current values when views start and pan during writes, and %s', (_name, delays) =>
  forSeeds(15, (world) => {
    const { lag, source, writeAny, track, inside } = tracked(world);
    // A heartbeat that overtook events would set off a replay, and so a recheck.
    source.state = 'silent';
    Object.assign(lag, delays);
    const clients = [];
    for (const _ of range(6)) {
      for (const _ of range(12)) {
        const low = world.int(8);
        if (world.chance(0.1)) clients.push(track(low, low + 4));
        else if (world.chance(0.2)) world.pick(clients)?.pan(low, low + 4);
        writeAny();
        world.clock.run(world.int(10));
      }
      // Too short for a recheck to hide a mistake.
      world.clock.run(300);
      for (const client of clients) expect([client.shown, client.gaps]).toEqual([inside(client), []]);
    }
  }),
);

it.each([
  ['plainly', 0, false],
  ['with a margin', 2, false],
  ['under a confining token', 0, true],
])('sends exactly the changes of the model %s', (_name, margin, confined) =>
  forSeeds(10, (world) => {
    const { values, writeAny, track } = tracked(world);
    for (const _ of range(12)) writeAny();
    world.clock.run(1);
    const client = track(4, 7, { margin, confined });
    world.clock.run(1);
    const model = new Map([...values].map(([k, { x }]) => [k, x]).filter(([, x]) => x >= 4 && x <= 7));
    const expected = [...model.keys()].sort().map((k) => ['enter', k, model.get(k)]);
    for (const _ of range(80)) {
      const k = writeAny();
      const x = values.get(k)?.x;
      const slack = model.has(k) ? margin : 0;
      if (x >= 4 - slack && x <= 7 + slack) {
        expected.push([model.has(k) ? 'move' : 'enter', k, x]);
        model.set(k, x);
      } else if (model.has(k)) {
        expected.push(['exit', k, confined ? model.get(k) : (x ?? model.get(k))]);
        model.delete(k);
      }
      world.clock.run(1);
    }
    expect(client.changes).toEqual(expected);
  }),
);

it('reports a gap for lost changes, and then sends the difference', () =>
  forSeeds(10, (world) => {
    const { source, apply, writeAny, track, inside } = tracked(world);
    for (const _ of range(12)) writeAny();
    const client = track(2, 9);
    world.clock.run(100);
    for (const _ of range(12)) writeAny(apply);
    source.dropLog();
    world.clock.run(5000);
    expect([client.shown, client.gaps]).toEqual([inside(client), ['log_expired']]);
  }));

it('says that a snapshot is partial, lets no key exit for being absent from it, and asks again', () =>
  forSeeds(5, (world) => {
    const { faults, write, track, inside } = tracked(world);
    for (const x of range(12)) write(`k${x}`, x);
    const client = track(0, 5);
    world.clock.run(100);
    faults.hidden = ({ x }) => x % 2 === 1;
    client.pan(2, 7);
    world.clock.run(3000);
    expect([[...client.shown.keys()], client.gaps]).toEqual([
      ['k2', 'k3', 'k4', 'k5', 'k6'],
      ['source_unreachable'],
    ]);
    faults.hidden = undefined;
    world.clock.run(5000);
    expect(client.shown).toEqual(inside(client));
  }));

it('refuses a snapshot past `trackedKeys`, and reports one gap when a view fills up', () =>
  forSeeds(1, (world) => {
    const { write, track } = tracked(world, { trackedKeys: 3 });
    const filling = track(0, 9);
    world.clock.run(10);
    for (const x of range(6)) write(`k${x}`, x);
    const refused = track(0, 9);
    world.clock.run(100);
    expect([filling.shown.size, filling.gaps]).toEqual([3, ['view_full']]);
    expect([refused.shown.size, refused.outcomes[0].code]).toEqual([0, 'too_many']);
  }));

it('does not let a late event undo a newer value in the snapshot', () =>
  forSeeds(1, (world) => {
    const { source, apply, track } = tracked(world);
    source.state = 'silent';
    const late = apply('k', 1);
    apply('k', 2);
    const client = track(0, 9);
    source.send(late);
    world.clock.run(10);
    expect(client.changes).toEqual([['enter', 'k', 2]]);
  }));

it.each([
  ['its exit', 20, ['p', 5, 1], ['q', 4, 1]],
  ["its exit by the same publisher's later write", 20, ['p', 5, 2], ['p', 6, 1]],
  ["a move by the same publisher's later write", 2, ['p', 5, 2], ['p', 6, 1]],
])("ignores a former owner's event that comes after %s", (_name, x, later, earlier) =>
  forSeeds(1, (world) => {
    const { source, write, track } = tracked(world);
    const send = (x, [publisher, version, number]) => {
      const keyed = { attribute: 'k', keys: ['k'], versions: [version], numbers: [number] };
      source.send(source.append([{ k: 'k', x, version }], { keyed, publisher }));
    };
    write('k', 1);
    const client = track(0, 9);
    world.clock.run(10);
    send(x, later);
    send(3, earlier);
    world.clock.run(10);
    expect(client.changes.map(([, , x]) => x)).toEqual([1, x]);
  }),
);

it.each([
  ['outside', { x: 20 }, ['source_unreachable']],
  ['nowhere', {}, ['source_unreachable']],
  ['inside', { x: 2 }, []],
])(
  'on a move by a new owner, for which the key was %s, tells whether an exit may be missing',
  (_name, previous, gaps) =>
    forSeeds(1, (world) => {
      const { addSource, write, track } = tracked(world);
      const client = track(0, 9);
      world.clock.run(10);
      write('k', 1);
      world.clock.run(10);
      const heir = addSource('b');
      const keyed = {
        attribute: 'k',
        keys: ['k'],
        versions: [9],
        numbers: [1],
        previous: EventBlock.fromTexts([JSON.stringify(previous)]),
      };
      heir.send(heir.append([{ k: 'k', x: 3, version: 9 }], { keyed }));
      world.clock.run(10);
      expect([client.changes.map(([, , x]) => x), client.gaps]).toEqual([[1, 3], gaps]);
    }),
);

it.each([
  ['in view', 2],
  ['outside', 20],
])(
  "reports a gap when a second owner takes a key that is %s back to a publisher's earlier write",
  (_name, x) =>
    forSeeds(1, (world) => {
      const { source, track } = tracked(world);
      const client = track(0, 9);
      world.clock.run(10);
      const gapsAfter = (x, publisher, version, number) => {
        const keyed = { attribute: 'k', keys: ['k'], versions: [version], numbers: [number] };
        source.send(source.append([{ k: 'k', x, version }], { keyed, publisher }));
        return client.gaps.length;
      };
      const first = [
        gapsAfter(1, 'p', 1, 1),
        gapsAfter(x, 'p', 2, 2),
        gapsAfter(3, 'q', 3, 1),
        gapsAfter(x, 'q', 4, 2),
      ];
      expect([first, gapsAfter(1, 'p', 5, 1)]).toEqual([[0, 0, 0, 0], 1]);
    }),
);

it("ignores a publisher's earlier write behind a snapshot of its later one", () =>
  forSeeds(1, (world) => {
    const { source, values, track } = tracked(world);
    const send = (x, version, number) => {
      const keyed = { attribute: 'k', keys: ['k'], versions: [version], numbers: [number] };
      source.send(source.append([{ k: 'k', x, version }], { keyed, publisher: 'p' }));
    };
    const client = track(0, 4);
    world.clock.run(10);
    send(1, 1, 1);
    send(7, 2, 2);
    values.set('k', { k: 'k', x: 7, version: 2 });
    client.pan(5, 9);
    world.clock.run(10);
    send(1, 3, 1);
    expect(client.changes.map(([change, , x]) => `${change} ${x}`)).toEqual(['enter 1', 'exit 7', 'enter 7']);
  }));

it("takes no replica's old value from a partial recheck, but in the end takes what else it shows", () =>
  forSeeds(1, (world) => {
    const { fanout, values, faults, write, track } = tracked(world);
    const client = track(0, 9);
    write('k', 1);
    world.clock.run(10);
    const old = values.get('k');
    write('k', 20);
    world.clock.run(10);
    values.set('k', old).set('j', { k: 'j', x: 2, version: 9 });
    faults.hidden = () => false;
    fanout.live.snapshots.invalidate();
    world.clock.run(5000);
    expect([...client.shown.keys()]).toEqual([]);
    world.clock.run(65_000);
    expect([...client.shown.keys()]).toEqual(['j']);
  }));

it("exits with the view's last value when a deletion's owner had an older one", () =>
  forSeeds(1, (world) => {
    const { values, write, track } = tracked(world);
    const client = track(0, 9);
    world.clock.run(10);
    write('k', 2);
    values.set('k', { k: 'k', x: 1 });
    write('k');
    world.clock.run(10);
    expect(client.changes.at(-1)).toEqual(['exit', 'k', 2]);
  }));

it('hides no entry or exit when a recheck is answered before the events that it shows have come', () =>
  forSeeds(10, (world) => {
    const { fanout, values, lag, source, writeAny, track } = tracked(world);
    source.state = 'silent';
    const client = track(4, 7);
    world.clock.run(1);
    Object.assign(lag, { query: 5, event: 400 });
    const [model, expected] = [new Set(), []];
    for (const _ of range(100)) {
      if (world.chance(0.2)) fanout.live.snapshots.invalidate();
      const k = writeAny();
      const inside = values.get(k)?.x >= 4 && values.get(k)?.x <= 7;
      if (inside || model.has(k)) expected.push([!inside ? 'exit' : model.has(k) ? 'move' : 'enter', k]);
      if (inside) model.add(k);
      else model.delete(k);
      world.clock.run(world.int(100));
    }
    world.clock.run(5000);
    expect(client.changes.map(([change, k]) => [change, k])).toEqual(expected);
  }));

it("puts all of one event's changes for a resumable group in one message, which says what caused each", () =>
  forSeeds(8, (world) => {
    const messages = [];
    const socket = { buffered: 0, send: (frame) => messages.push(...[JSON.parse(String(frame))].flat()) };
    const context = world.context();
    const output = new SendBuffer(context, { run: (task) => task() }, context.scheduler, socket, 'json');
    const groups = ['g', 'h'].map((name) => ({ stream: 's', name, resumable: true }));
    const expected = { g: [], h: [] };
    for (const seq of range(60, 1)) {
      const cause = world.chance(0.1) ? undefined : { source: world.chance(0.9) ? 'a' : 'b', seq };
      // Large values fill a message in the middle of an event.
      const value = { text: JSON.stringify({ pad: 'x'.repeat(world.int(20_000)) }), version: seq };
      for (const id of range(1 + world.int(6))) {
        const [group, change] = [world.pick(groups), world.pick(['enter', 'move', 'exit'])];
        output.change(group, id, change, `k${seq}`, value, cause);
        expected[group.name].push([id, change, `k${seq}`, cause?.source, seq]);
      }
      if (world.chance(0.1)) world.clock.run(1);
    }
    world.clock.run(1);
    const got = { g: [], h: [] };
    const messageOf = new Map();
    for (const message of messages) {
      const { group, subs, changes, keys, source, base, at, versions } = message;
      subs.forEach((ids, i) => {
        const number = source ? base + at[i] : versions[i];
        expect(versions[i]).toBe(number);
        got[group].push(...ids.map((id) => [id, changes[i], keys[i], source, number]));
        if (source) expect((messageOf.get(group + number) ?? message) === message).toBe(true);
        messageOf.set(group + number, message);
      });
    }
    expect(got).toEqual(expected);
  }));
