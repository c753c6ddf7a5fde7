import { expect, it } from 'vitest';
import { blockOf, eventsOf, forSeeds, memoryJournal, range, World } from './world.js';

const publish = ({ producers }, publisher: string, numbers: number[], after?) =>
  producers.append({
    stream: 's',
    publisher,
    first: numbers[0],
    events: blockOf(numbers.map((n) => ({ publisher, n }))),
    after,
  });

function logged(world: World, { replay, directory }, source: string) {
  let batches = [];
  replay.tail(directory.get(source), 1e6, (tail) => {
    batches = tail.batches;
  });
  world.clock.run(1);
  return batches;
}

it("takes each of a publisher's numbers once and in order, as a set of numbers would", () =>
  forSeeds(20, (world) => {
    const broker = world.broker();
    const taken = { p: new Set<number>(), q: new Set<number>() };
    const model = [];
    let source = '';
    for (const _ of range(80)) {
      const publisher = world.pick(['p', 'q']);
      const highest = Math.max(0, ...taken[publisher]);
      const numbers = range(1 + world.int(3), Math.max(1, highest - 5 + world.int(9)));
      const send = () => publish(broker, publisher, numbers);
      if (numbers[0] > highest) {
        for (const n of numbers) taken[publisher].add(n);
        model.push(...numbers.map((n) => ({ publisher, n })));
        const { position } = send();
        expect(position[1]).toBe(model.length);
        [source] = position;
      } else if (numbers.every((n) => taken[publisher].has(n))) expect(send()).toBeDefined();
      else expect(send).toThrow('need new ones');
      if (world.chance(0.2)) broker.producers.release(publisher, 's');
      world.clock.run(world.int(500));
    }
    expect(logged(world, broker, source).flatMap(({ events }) => eventsOf(events))).toEqual(model);
  }));

it('makes a publisher that has moved follow its last event, in a source that holds up nobody else', () => {
  const world = new World();
  const [a, b] = [world.broker(), world.broker({ at: [10, 0] })];
  world.link(a, b);
  const accepted = (...args) => {
    publish(...args);
    world.clock.run(10);
    return publish(...args).position;
  };
  const left = accepted(a, 'p', [1, 2]);
  const [shared] = accepted(b, 'q', [1]);
  const [own] = accepted(b, 'p', [3], left);
  accepted(b, 'p', [4], left);
  expect(own).not.toBe(shared);
  expect(logged(world, b, own).map(({ after }) => after)).toEqual([[left], undefined]);
});

it('accepts nothing until a neighbour knows of the source, or while the journal cannot store it', () => {
  const world = new World();
  const journal = memoryJournal(world);
  const a = world.broker({ journal });
  world.link(a, world.broker({ at: [10, 0] }));
  const acceptsAfter = (ms: number) => {
    world.clock.run(ms);
    return publish(a, `p${ms}`, [1]) !== undefined;
  };
  world.loses = () => true;
  expect([acceptsAfter(0), acceptsAfter(3000)]).toEqual([false, false]);
  world.loses = () => false;
  expect(acceptsAfter(20_000)).toBe(true);
  journal.writable = false;
  expect(acceptsAfter(1)).toBe(false);
});
