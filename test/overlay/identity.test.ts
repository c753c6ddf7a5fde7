import { describe, expect, test } from 'vitest';
import { type Node, World } from './world.js';

/** Brokers that check their ids, and the addresses that the refused ones were told of. */
function checked(seed: number, count: number) {
  const world = new World(seed);
  const refusals: string[] = [];
  const add = (options: Parameters<World['add']>[0]) => {
    const node = world.add({
      ...options,
      onIdInUse: (holder) => {
        refusals.push(holder);
        world.remove(node, 'crash');
      },
    });
    return node;
  };
  const nodes = Array.from({ length: count }, (_, i) => add({ id: `n${i}`, position: [i * 10, i % 3] }));
  expect(world.converge()).toBeLessThan(8000);
  world.clock.run(8000);
  return { world, nodes, add, refusals };
}

function countDisturbances(nodes: Node[]) {
  const seen = { count: 0 };
  for (const { mesh } of nodes) mesh.onChange(() => seen.count++);
  return seen;
}

describe('a second broker with the id of a live one', () => {
  test.each([-600_000, 600_000])(
    'is refused wherever it stands, with its clock off by %i ms',
    (wallOffset) => {
      const { world, nodes, add, refusals } = checked(1, 10);
      const seen = countDisturbances(nodes);
      for (const { mesh, url } of nodes) {
        for (const position of [mesh.self.position, [-50, 40] as const]) {
          add({ id: mesh.self.id, position, wallOffset });
          world.clock.run(1000);
          expect(refusals.splice(0)).toEqual([url]);
        }
      }
      expect(seen.count).toBe(0);
    },
  );

  test.each(['crash', 'vanish'] as const)('is refused although the brokers between them %s', (how) => {
    const { world, nodes, add, refusals } = checked(1, 10);
    for (const node of nodes.slice(3, 6)) world.remove(node, how);
    add({ id: 'n9', position: [-50, 40] });
    world.clock.run(10_000);
    expect(refusals).toEqual([nodes[9].url]);
  });

  test('is refused although the first pauses for three seconds', () => {
    const { world, nodes, add, refusals } = checked(1, 6);
    nodes[5].host.pause(2900);
    add({ id: 'n5', position: [-50, 40] });
    world.clock.run(5000);
    expect(refusals).toEqual([nodes[5].url]);
  });

  test('is one of the two, if they start together', () => {
    for (let seed = 0; seed < 12; seed++) {
      const { world, nodes, add, refusals } = checked(seed, 5);
      add({ id: 'twice', position: [-50, 40], join: [nodes[seed % 5].url] });
      world.clock.run(seed * 8);
      add({ id: 'twice', position: [90, 40], join: [nodes[4].url] });
      world.clock.run(4000);
      expect(refusals).toEqual([world.nodes[5].url]);
      expect(world.converge()).toBe(0);
    }
  });

  test('takes no link from the first, even if it makes no check', () => {
    const { world, nodes } = checked(1, 4);
    const seen = countDisturbances(nodes);
    const { mesh } = world.add({ id: 'n1', wallOffset: 5000 });
    world.clock.run(10_000);
    expect([mesh.joined, seen.count]).toEqual([false, 0]);
  });
});

describe.each(['leave', 'crash', 'vanish'] as const)('after a %s, a restart with a slow clock', (how) => {
  test.each([
    ['the same address', true, true],
    ['another address', false, true],
    ['the same address, with no check', true, false],
    ['another address, with no check', false, false],
  ])('keeps its id at %s', (_, sameAddress, check) => {
    const { world, nodes, add, refusals } = checked(2, 6);
    const { self } = nodes[3].mesh;
    world.remove(nodes[3], how);
    const options = {
      id: self.id,
      position: self.position,
      wallOffset: -600_000,
      ...(sameAddress && { url: self.url }),
    };
    const { mesh } = check ? add(options) : world.add(options);
    const linked = () =>
      nodes[2].mesh.neighbors.some(({ incarnation }) => incarnation === mesh.self.incarnation);
    expect(world.clock.runUntil(() => mesh.joined && linked(), how === 'vanish' ? 9000 : 1500)).toBe(true);
    expect(world.converge()).toBeLessThan(2000);
    const outcomes: object[] = [];
    mesh.serve('ask', (_, __, reply) => reply(1));
    for (const to of [self, mesh.self])
      nodes[2].mesh.call(to, { t: 'ask' }, 9000, (outcome) => outcomes.push(outcome));
    world.clock.run(6000);
    expect(outcomes).toContainEqual({ answer: 1 });
    expect(outcomes).toContainEqual({ failure: how === 'vanish' && !sameAddress ? 'closed' : 'gone' });
    expect([refusals, world.nodes.flatMap((node) => node.mesh.missing)]).toEqual([[], []]);
  });
});

test('brokers that check their ids start from the same list, and restart when their join address is gone', () => {
  const { world, add } = checked(1, 0);
  const join = ['ws://a', 'ws://b', 'ws://c'];
  const [first] = join.map((url) => add({ url, join }));
  const last = add({ id: 'last', join: [first.url] });
  expect(world.converge()).toBeLessThan(2000);
  world.clock.run(3000);
  for (const node of [first, last]) world.remove(node, 'crash');
  add({ id: 'last', url: last.url, join: last.join });
  expect(world.converge()).toBeLessThan(3000);
});

describe.each([
  ['red', 'blue', /"red".*"blue"|"blue".*"red"/],
  ['red', undefined, /"red".*no name|no name.*"red"/],
  [undefined, 'blue', /"blue".*no name|no name.*"blue"/],
])('a mesh named %s and a broker named %s', (ours, theirs, bothNames) => {
  test.each([undefined, () => {}])('never link, and both log both names', (onIdInUse) => {
    const world = new World(1);
    const first = world.add({ meshName: ours });
    const { mesh } = world.add({ meshName: theirs, onIdInUse, wallOffset: 60_000 });
    world.clock.run(5000);
    expect([mesh.joined, mesh.neighbors, first.mesh.neighbors]).toEqual([false, [], []]);
    const causes = new Set([...world.errors, ...world.warnings].map(({ cause }) => cause));
    expect([...causes]).toEqual(Array(2).fill(expect.stringMatching(bothNames)));
    expect(first.mesh.versions.next() / 1000).toBeCloseTo(world.clock.now(), 0);
  });

  test('stay apart when the broker takes the port of a silent one, which is then known to be gone', () => {
    const world = new World(1);
    const [a, b, removed] = [0, 1, 2].map(() => world.add({ meshName: ours }));
    world.converge();
    world.remove(removed, 'vanish');
    world.clock.run(6000);
    expect(a.mesh.missing).toHaveLength(1);
    const { mesh } = world.add({ url: removed.url, join: [], meshName: theirs });
    const outcomes: object[] = [];
    a.mesh.call(removed.mesh.self, { t: 'ask' }, 1000, (outcome) => outcomes.push(outcome));
    world.clock.run(3000);
    expect([outcomes, a.mesh.missing, b.mesh.missing, mesh.neighbors]).toEqual([
      [{ failure: 'gone' }],
      [],
      [],
      [],
    ]);
    expect(world.accuracy([a, b])).toBe(1);
  });
});
