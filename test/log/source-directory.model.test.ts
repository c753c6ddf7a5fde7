import { expect, it } from 'vitest';
import { draftOf, forSeeds, range, World } from './world.js';

const listing = ({ directory }) =>
  Object.fromEntries(directory.of('s').map((info) => [info.id, directory.isLive(info) ? 'live' : info.last]));

it.each([
  ['at once, by flooding', 0, 400],
  ['in the end, when gossip is lost', 0.6, 25_000],
])('agrees on which sources live and where the others ended: %s', (_name, loss, wait) =>
  forSeeds(8, (world) => {
    const brokers = range(4).map((i) => world.broker({ at: [i * 10, 0], ahead: world.int(600_000) }));
    for (const i of range(3)) world.link(brokers[i], brokers[i + 1]);
    world.maxDelay = 20;
    world.clock.run(500);
    world.loses = ({ t }) => ['news', 'announce'].includes(t) && world.chance(loss);
    const model = {};
    const running = [];
    for (const step of range(20)) {
      const broker = world.pick(brokers);
      const own = running.filter((each) => each.broker === broker && model[each.source.id] === 'live');
      if (own.length === 0 || world.chance(0.4)) {
        const source = broker.sources.open('s', `(${step})`);
        const count = 1 + world.int(5);
        broker.sources.append(source, draftOf(range(count).map(() => ({}))));
        running.push({ broker, source, count });
        model[source.id] = 'live';
      } else if (world.chance(0.5)) {
        broker.sources.endAll();
        for (const { source, count } of own) model[source.id] = count;
      } else {
        // A false report of a crash, which the origin must overrule when the flood reaches it.
        const { directory } = world.pick(brokers.filter((other) => other !== broker));
        const info = directory.get(world.pick(own).source.id);
        if (info) directory.stop(info);
      }
      world.clock.run(world.int(60));
    }
    world.clock.run(wait);
    const joiner = world.broker({ at: [40, 0] });
    world.link(brokers[3], joiner);
    world.clock.run(100);
    for (const broker of [...brokers, joiner]) expect(listing(broker)).toEqual(model);
  }),
);

it('remembers a stopped source for `sourceMemory`, and says from when it knows of all', () => {
  const world = new World();
  const broker = world.broker({ timers: { sourceMemory: 20_000 } });
  const { id } = broker.sources.open('s', '');
  broker.sources.endAll();
  const stoppedAt = broker.context.clock.now();
  world.clock.run(19_000);
  expect([listing(broker), broker.directory.knownSince <= stoppedAt]).toEqual([{ [id]: 0 }, true]);
  world.clock.run(7000);
  expect([listing(broker), broker.directory.knownSince > stoppedAt]).toEqual([{}, true]);
});

it.each([
  ['stays away', 1],
  ['is back', 0],
])(
  'enters a silent neighbour as a crashed source of every stream only if it is lost: it %s',
  (_name, lost) => {
    const world = new World();
    const [watcher, silent] = range(2).map(() => world.broker({ timers: { replayWindow: 10_000 } }));
    watcher.context.mesh.missing = [silent.context.mesh.self];
    world.loses = () => true;
    world.clock.run(8000);
    expect(watcher.directory.of('any')).toEqual([]);
    if (lost === 0) {
      world.loses = () => false;
      world.link(watcher, silent);
    }
    watcher.context.mesh.missing = [];
    world.clock.run(8000);
    expect(watcher.detector.lost).toHaveLength(lost);
    expect(watcher.directory.of('any').filter((info) => !watcher.directory.isLive(info))).toHaveLength(lost);
  },
);

it('has every source that has run since an era which it remembers, through joins and steps of the clocks', () =>
  forSeeds(4, (world) => {
    const timers = { sourceMemory: 10_000, replayWindow: 1000 };
    const brokers = [];
    const join = () => {
      const broker = world.broker({ at: [brokers.length * 10, 0], timers });
      if (brokers.length > 0) world.link(brokers.at(-1), broker);
      brokers.push(broker);
    };
    world.maxDelay = 20;
    join();
    const eras = [];
    for (const step of range(40)) {
      if (step % 12 === 5) join();
      world.clock.run(200);
      const { directory, sources, context } = world.pick(brokers);
      context.clock.ahead = world.int(2e8) - 1e8;
      eras.push({ id: directory.currentEra(), at: world.clock.now(), since: [] });
      const { id } = sources.open('s', '');
      sources.endAll();
      for (const { since } of eras) since.push(id);
      world.clock.run(200 + world.int(400));
      for (const broker of brokers) {
        const known = listing(broker);
        for (const { id, at, since } of eras) {
          const remembered = broker.directory.remembers(id);
          if (remembered) expect(since.filter((source) => !(source in known))).toEqual([]);
          else expect(world.clock.now() - at).toBeGreaterThan(timers.sourceMemory / 2);
        }
      }
    }
    expect(brokers.filter(({ directory }) => directory.remembers(eras[0].id))).toEqual([]);
  }));
