/** What subscribers get, against the list of what was published. */

import { expect, it } from 'vitest';
import { forSeeds, range, type World } from '../log/world.js';
import { bySource, stream } from './stream.js';

const someEvents = (world: World, rest = {}) =>
  range(1 + world.int(4)).map(() => ({ x: world.int(12), ...rest }));
const seqs = ({ got }) => got.map(({ source, seq }) => `${source}${seq}`);
const KEYED = { attribute: 'k', keys: ['k'], versions: [1], numbers: [1] };

function traffic(world: World, sources, steps: number) {
  for (const _ of range(steps)) {
    const source = world.pick(sources);
    source.sendBadly(source.append(someEvents(world)));
    world.clock.run(1 + world.int(20));
  }
}

it('delivers once and in order just what its broker did not know of when it subscribed, whatever the tree and the clocks do', () =>
  forSeeds(25, (world) => {
    const { addSource, subscribe, published, fanout, context } = stream(world);
    const sources = ['a', 'b', 'c'].map((id) => addSource(id));
    const subscribers = range(4).map(() => {
      traffic(world, sources, 15);
      context.clock.ahead = world.int(1_200_000) - 600_000;
      // Subscriptions of one tick share what the first of them skips.
      fanout.tick();
      return subscribe(world.int(4), 4 + world.int(4));
    });
    traffic(world, sources, 15);
    world.clock.run(10_000);
    for (const { got, gaps, wants, known } of subscribers) {
      expect(bySource(got)).toEqual(
        bySource(published.filter((event) => wants(event) && event.seq > known[event.source])),
      );
      expect(gaps).toEqual([]);
    }
  }));

it("keeps a publisher's order as it moves among sources", () =>
  forSeeds(25, (world) => {
    const { addSource, subscribe, published } = stream(world);
    const sources = ['a', 'b', 'c'].map((id) => addSource(id));
    const { got, gaps, wants } = subscribe();
    let last = null;
    for (const _ of range(40)) {
      const source = world.pick(sources);
      const after = last && last !== source ? [[last.id, last.head]] : undefined;
      source.sendBadly(source.append(someEvents(world), { after }));
      last = source;
      world.clock.run(world.int(20));
    }
    world.clock.run(20_000);
    expect([seqs({ got }), gaps]).toEqual([seqs({ got: published.filter(wants) }), []]);
  }));

it.each([
  ["gives up a key's order after `keyOrder`, with a gap", KEYED, ['b1'], ['source_unreachable']],
  ["waits out an outage for a publisher's order", undefined, [], []],
])('%s', (_name, keyed, got, gaps) =>
  forSeeds(1, (world) => {
    const { addSource, subscribe, context } = stream(world);
    const [a, b] = ['a', 'b'].map((id) => addSource(id));
    const subscriber = subscribe();
    a.state = 'silent';
    a.append([{ x: 1 }]);
    b.send(b.append([{ x: 1 }], { after: [['a', 1]], keyed }));
    world.clock.run(context.timers.keyOrder - 500);
    expect([subscriber.got, subscriber.gaps]).toEqual([[], []]);
    world.clock.run(1000);
    expect([seqs(subscriber), subscriber.gaps]).toEqual([got, gaps]);
    a.state = 'live';
    world.clock.run(5000);
    expect(seqs(subscriber)).toEqual(keyed ? ['b1', 'a1'] : ['a1', 'b1']);
  }),
);

it('does not wait for ever for a position that its source never reached', () =>
  forSeeds(1, (world) => {
    const { addSource, subscribe } = stream(world);
    const [, b] = ['a', 'b'].map((id) => addSource(id));
    const subscriber = subscribe();
    b.send(b.append([{ x: 1 }], { after: [['a', 99]] }));
    world.clock.run(3000);
    expect(seqs(subscriber)).toEqual(['b1']);
  }));

it.each([
  ['dropLog', 'log_expired'],
  ['crash', 'source_lost'],
])('after %s, reports a gap to those who were owed the lost events, and delivers the rest', (fault, reason) =>
  forSeeds(10, (world) => {
    const { addSource, subscribe, fanout } = stream(world);
    const a = addSource('a');
    const early = subscribe();
    a.send(a.append([{ x: 1 }]));
    a.append([{ x: 1 }]);
    if (fault === 'dropLog') a.dropLog();
    a.send(a.append([{ x: 1 }]));
    if (fault === 'crash') a.crash();
    fanout.tick();
    const late = subscribe();
    world.clock.run(5000);
    expect([seqs(early), [...new Set(early.gaps)]]).toEqual([['a1', 'a3'], [reason]]);
    expect([late.got, late.gaps]).toEqual([[], []]);
  }),
);

it('reports no gap for a dropped event that the tree brings while replay is asked', () =>
  forSeeds(5, (world) => {
    const { addSource, subscribe } = stream(world);
    const [a, b] = ['a', 'b'].map((id) => addSource(id));
    const subscriber = subscribe();
    const segment = a.append([{ x: 1 }]);
    a.dropLog();
    b.send(b.append([{ x: 1 }], { after: [['a', 1]] }));
    a.send(segment);
    world.clock.run(2000);
    expect([seqs(subscriber), subscriber.gaps]).toEqual([['a1', 'b1'], []]);
  }));

it('resumes from any position, in mid-batch too, and joins the live stream with no repeat and no hole', () =>
  forSeeds(25, (world) => {
    const { addSource, subscribe, published } = stream(world);
    const sources = [addSource('a'), addSource('b'), addSource('c', 0)];
    if (world.chance(0.5)) subscribe();
    traffic(world, sources, 40);
    world.clock.run(200);
    // `c` is not listed, so it is read from the floor. The others are read from their positions, however old.
    const positions = Object.fromEntries(
      sources.slice(0, 2).map(({ id, head }) => [id, 1 + world.int(head)]),
    );
    const floor = world.pick(published.filter(({ source }) => source === 'c')).time;
    const resumed = subscribe(0, 7, { v: 1, time: floor, floor, sources: positions, closed: [] });
    for (const _ of range(5)) {
      traffic(world, sources, 10);
      world.clock.run(world.int(1000));
    }
    world.clock.run(10_000);
    expect(resumed.isLive()).toBe(true);
    traffic(world, sources, 10);
    world.clock.run(5000);
    const owed = ({ source, seq, time }) => (source in positions ? seq > positions[source] : time >= floor);
    expect(bySource(resumed.got)).toEqual(bySource(published.filter(resumed.wants).filter(owed)));
    expect(resumed.gaps).toEqual([]);
  }));

it('issues cursors from which a resume gets exactly the rest', () =>
  forSeeds(15, (world) => {
    const { addSource, subscribe, published } = stream(world);
    const sources = ['a', 'b'].map((id) => addSource(id));
    let subscriber = subscribe();
    const got = [];
    for (const id of ['c', 'd', 'e']) {
      traffic(world, sources, 1 + world.int(20));
      const cursor = subscriber.cursor();
      got.push(...subscriber.got);
      sources.push(addSource(id));
      traffic(world, sources, 10);
      subscriber = subscribe(0, 7, cursor);
    }
    world.clock.run(15_000);
    expect(bySource([...got, ...subscriber.got])).toEqual(bySource(published.filter(subscriber.wants)));
  }));

it('misses nothing of a new source when the cursor comes from a broker whose clock is up to ten minutes off', () =>
  forSeeds(10, (world) => {
    const cursor = stream(world, { ahead: world.int(1_200_000) - 600_000 })
      .subscribe()
      .cursor();
    const { addSource, subscribe, published } = stream(world);
    traffic(world, [addSource('a')], 20);
    const { got, wants } = subscribe(0, 7, cursor);
    world.clock.run(10_000);
    expect(bySource(got)).toEqual(bySource(published.filter(wants)));
  }));

it.each([
  [1, ['cursor_expired']],
  [0, []],
])('reports a cursor with no era as expired only if it is older than the directory: by %s ms', (age, gaps) =>
  forSeeds(1, (world) => {
    const { directory, subscribe, context } = stream(world);
    const cursor = { ...subscribe().cursor(), era: undefined };
    directory.knownSince = context.clock.now() + age;
    world.clock.run(1000);
    expect(subscribe(0, 7, cursor).gaps).toEqual(gaps);
  }),
);

it('replays nothing to a client with a backlog, and everything once it has drained', () =>
  forSeeds(3, (world) => {
    const { addSource, subscribe, published } = stream(world);
    const cursor = subscribe().cursor();
    traffic(world, [addSource('a')], 20);
    const { got, client, wants } = subscribe(0, 7, cursor);
    client.pending = 1e9;
    world.clock.run(3000);
    expect(got).toEqual([]);
    client.pending = 0;
    world.clock.run(10_000);
    expect(bySource(got)).toEqual(bySource(published.filter(wants)));
  }));

it('gives a plain subscriber no deletion, and no event from beyond its radius', () =>
  forSeeds(1, (world) => {
    const { addSource, subscribe } = stream(world);
    const a = addSource('a');
    a.info.origin = { ...a.info.origin, position: [10, 0] };
    const subscriber = subscribe();
    for (const rest of [
      { radius: 5 },
      { radius: 15 },
      { keyed: { ...KEYED, attribute: undefined } },
      { keyed: KEYED },
    ])
      a.send(a.append([{ x: 1 }], rest));
    expect(seqs(subscriber)).toEqual(['a2', 'a4']);
  }));

it('polls a source that was taken for dead and has come back, though its tree brings nothing', () =>
  forSeeds(3, (world) => {
    const { addSource, subscribe } = stream(world);
    const a = addSource('a');
    const subscriber = subscribe();
    a.crash();
    world.clock.run(5000);
    a.revive('off the tree');
    a.append([{ x: 1 }]);
    world.clock.run(3000);
    expect([seqs(subscriber), subscriber.gaps]).toEqual([['a1'], ['source_lost']]);
  }));

it('does not report the same crash again after a resume', () =>
  forSeeds(1, (world) => {
    const { addSource, subscribe } = stream(world);
    const first = subscribe();
    const a = addSource('a');
    a.crash();
    world.clock.run(2000);
    const second = subscribe(0, 7, first.cursor());
    world.clock.run(2000);
    expect([first.gaps, second.gaps]).toEqual([['source_lost'], []]);
  }));

it.each([0, -5000, -600_000])(
  'reads an unlisted source that is %i ms off from the floor of a cursor with no era',
  (skew) =>
    forSeeds(5, (world) => {
      const { addSource, subscribe } = stream(world);
      const a = addSource('a', skew);
      a.send(a.append([{ x: 1 }]));
      world.clock.run(3000);
      const cursor = { ...subscribe().cursor(), sources: {}, era: undefined };
      a.send(a.append([{ x: 1 }]));
      world.clock.run(3000);
      const resumed = subscribe(0, 7, cursor);
      world.clock.run(10_000);
      expect([seqs(resumed), resumed.gaps]).toEqual([['a2'], []]);
    }),
);

it('owes a new subscription events up to a number that a publisher has made up', () =>
  forSeeds(5, (world) => {
    const { addSource, subscribe } = stream(world);
    const [a, b] = [addSource('a'), addSource('b')];
    subscribe();
    world.clock.run(300);
    b.send(b.append([{ x: 1 }], { after: [['a', 99]] }));
    const late = subscribe();
    world.clock.run(5000);
    a.send(a.append([{ x: 1 }]));
    world.clock.run(5000);
    expect([seqs(late), late.gaps]).toEqual([['a1'], []]);
  }));

it("lets a resuming group wait for a key's order past `keyOrder`", () =>
  forSeeds(1, (world) => {
    const { addSource, subscribe, context } = stream(world);
    const [a, b] = ['a', 'b'].map((id) => addSource(id));
    const cursor = subscribe().cursor();
    a.state = 'silent';
    a.append([{ x: 1 }]);
    b.send(b.append([{ x: 1 }], { after: [['a', 1]], keyed: KEYED }));
    const resumed = subscribe(0, 7, cursor);
    world.clock.run(2 * context.timers.keyOrder);
    a.state = 'live';
    world.clock.run(3000);
    expect([seqs(resumed), resumed.gaps]).toEqual([['a1', 'b1'], []]);
  }));

it.each([
  ['is ahead of it', true],
  ['holds a segment that was pruned before it subscribed', false],
])('does not hand a resuming group to a live reader that %s', (_name, ahead) =>
  forSeeds(3, (world) => {
    const { addSource, subscribe } = stream(world);
    const a = addSource('a');
    const cursor = subscribe().cursor();
    a.state = 'silent';
    const [first, second] = range(2).map(() => a.append([{ x: 9 }]));
    if (ahead) a.send(first);
    a.send({ ...second, batch: undefined });
    const resumed = subscribe(0, 11, cursor);
    world.clock.run(2000);
    a.state = 'live';
    world.clock.run(5000);
    expect([seqs(resumed), resumed.isLive()]).toEqual([['a1', 'a2'], true]);
  }),
);

it('reports a cursor as expired exactly if its era is forgotten, whatever the clocks say', () =>
  forSeeds(20, (world) => {
    const { directory, subscribe, context } = stream(world);
    const cursor = subscribe().cursor();
    const forgotten = world.chance(0.5);
    directory.eras = forgotten ? ['era-2'] : [cursor.era, 'era-2'];
    context.clock.ahead = world.pick([-1e8, 1e8]);
    expect(subscribe(0, 7, cursor).gaps).toEqual(forgotten ? ['cursor_expired'] : []);
  }));

it('reports a second crash of a source that a cursor lists as closed, exactly if it ran again in between', () =>
  forSeeds(12, (world) => {
    const { addSource, subscribe } = stream(world);
    const a = addSource('a');
    let subscriber = subscribe();
    a.crash();
    for (const _ of range(4)) {
      world.clock.run(2000);
      const cursor = subscriber.cursor();
      expect(cursor.closed).toEqual(['a']);
      const ranAgain = world.chance(0.5);
      if (ranAgain) {
        a.revive();
        a.append([{ x: 1 }]);
        a.crash();
      }
      subscriber = subscribe(0, 7, cursor);
      world.clock.run(2000);
      expect(subscriber.gaps).toEqual(ranAgain ? ['source_lost'] : []);
    }
  }));

it('needs no replay, and reports no gap, when the tree brings every segment in any order', () =>
  forSeeds(20, (world) => {
    const { addSource, subscribe, published } = stream(world);
    const a = addSource('a');
    const { got, gaps, wants } = subscribe();
    a.state = 'silent';
    for (const segment of world.shuffled(range(8).map(() => a.append(someEvents(world))))) a.send(segment);
    expect(bySource(got)).toEqual(bySource(published.filter(wants)));
    a.dropLog();
    a.state = 'live';
    world.clock.run(3000);
    expect(gaps).toEqual([]);
  }));

it('sends a gap just ahead of each event that follows a later one of its key, unless the client can tell', () =>
  forSeeds(20, (world) => {
    const { addSource, subscribe } = stream(world);
    const sources = ['a', 'b'].map((id) => addSource(id));
    const [plain, numbered] = [false, true].map((each) => subscribe(0, 7, undefined, each));
    const writes = range(30, 1).map((version) => ({
      version,
      key: `k${world.int(4)}`,
      publisher: world.pick(['p', 'q']),
    }));
    // The two sides of a split: each is in order, and neither waits for the other.
    const sides = [[], []];
    for (const write of writes) world.pick(sides).push(write);
    const [inOrder, late, lateAndForeign] = [[], [], []];
    for (const i of range(writes.length)) {
      const side = world.pick([0, 1].filter((each) => sides[each].length > 0));
      const write = sides[side].shift();
      const { version, key, publisher } = write;
      const keyed = { attribute: 'k', keys: [key], versions: [version], numbers: [version] };
      sources[side].send(sources[side].append([{ x: 1 }], { keyed, publisher }));
      const later = inOrder.filter((other) => other.key === key && other.version > version);
      if (later.length === 0) inOrder.push(write);
      else late.push(i);
      if (later.some((other) => other.publisher !== publisher)) lateAndForeign.push(i);
    }
    expect([plain.got.length, plain.gapsAt, numbered.gapsAt]).toEqual([30, late, lateAndForeign]);
  }));
