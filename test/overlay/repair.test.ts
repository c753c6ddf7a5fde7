import { describe, expect, test } from 'vitest';
import { corruptOverlay, repairOf } from './corrupt.js';
import { type Node, World } from './world.js';

function settled(count: number) {
  const world = new World(count);
  const nodes = world.addMany(count);
  world.clock.run(8000);
  expect(world.accuracy()).toBe(1);
  return { world, nodes };
}

const missing = (nodes: Node[]) => new Set(nodes.flatMap(({ mesh }) => mesh.missing.map(({ id }) => id)));

function countChanges(nodes: Node[]) {
  const seen = { changes: 0 };
  for (const { mesh } of nodes) mesh.onChange(() => seen.changes++);
  return seen;
}

describe('joining', () => {
  test('is immediate with no address but its own', () => {
    const world = new World(1);
    expect(world.add({ join: [] }).mesh.joined).toBe(true);
    expect(world.add({ url: 'ws://a', join: ['ws://a'] }).mesh.joined).toBe(true);
    const { mesh, host } = world.add({ join: ['ws://alias'] });
    host.listen('ws://alias', (wire) => mesh.accept(wire));
    expect(world.clock.runUntil(() => mesh.joined, 200)).toBe(true);
    expect(mesh.neighbors).toEqual([]);
  });

  test('works with the same list on every host', () => {
    const world = new World(1);
    const join = ['ws://a', 'ws://b', 'ws://c', 'ws://d'];
    for (const url of join) world.add({ url, join });
    expect(world.converge()).toBeLessThan(1000);
  });

  test('keeps trying an address that is not up yet', () => {
    const world = new World(1);
    const { mesh } = world.add({ join: ['ws://late'] });
    world.clock.run(300_000);
    expect(mesh.joined).toBe(false);
    world.add({ url: 'ws://late', join: [] });
    expect(world.converge()).toBeLessThan(1000);
  });

  test('succeeds for a broker that nobody can dial', () => {
    const { world } = settled(30);
    const { host, url } = world.add();
    host.unlisten(url);
    expect(world.converge()).toBeLessThan(15_000);
  });

  test('is tried again when the introduction is lost, although another broker has joined the joiner', () => {
    const world = new World(1);
    const [first, second] = [0, 50].map((x) => world.add({ position: [x, 0] }));
    world.clock.run(8000);
    world.remove(second, 'vanish');
    const joiner = world.add({ position: [100, 0], join: [first.url] });
    world.add({ position: [99, 0], join: [joiner.url] });
    expect(world.converge()).toBeLessThan(10_000);
  });

  test('merges two meshes through a broker that is given an address in each', () => {
    const { world, nodes } = settled(15);
    const other = world.add({ join: [] });
    for (let i = 0; i < 15; i++) world.add({ join: [other.url] });
    world.clock.run(2000);
    world.add({ join: [nodes[0].url, other.url] });
    expect(world.converge()).toBeLessThan(2000);
  });
});

describe('a neighbour that goes', () => {
  test.each(['leave', 'crash'] as const)('by %s is replaced within a second and is not missed', (how) => {
    const { world, nodes } = settled(20);
    world.remove(nodes[7], how);
    expect(world.converge()).toBeLessThan(1000);
    expect(missing(world.nodes).size).toBe(0);
  });

  test('silent is replaced within five seconds and is missed for a minute', () => {
    const { world, nodes } = settled(12);
    world.remove(nodes[7], 'vanish');
    expect(world.converge()).toBeLessThan(5000);
    world.clock.run(58_000);
    expect(missing(world.nodes)).toEqual(new Set([nodes[7].mesh.self.id]));
    world.clock.run(4000);
    expect(missing(world.nodes).size).toBe(0);
  });

  test('together with the next in a chain leaves the chain closed', () => {
    const world = new World(1);
    for (let x = 0; x < 6; x++)
      world.add({ position: [x, 0], join: world.nodes.slice(-1).map(({ url }) => url) });
    world.clock.run(8000);
    for (const node of world.nodes.slice(2, 4)) world.remove(node, 'crash');
    expect(world.converge()).toBeLessThan(1000);
  });

  test.each([
    ['leave', 'a new id'],
    ['crash', 'a new id'],
    ['crash', 'the same id'],
    ['vanish', 'the same id'],
  ] as const)('by %s is found again when it restarts with %s and no join address', (how, name) => {
    const world = new World(1);
    const founder = world.add();
    const second = world.add();
    for (let i = 0; i < 8; i++) world.add({ join: [second.url] });
    world.clock.run(8000);
    world.remove(founder, how);
    world.remove(second, 'crash');
    world.clock.run(20_000);
    world.add({ url: founder.url, join: [], ...(name === 'the same id' && { id: founder.mesh.self.id }) });
    expect(world.converge()).toBeLessThan(1500);
    expect(missing(world.nodes).size).toBe(0);
  });
});

describe('a first broker', () => {
  test.each([
    ['leave', 100],
    ['crash', 90_000],
    ['leave', 550_000],
  ] as const)('that restarts after a %s and %i ms is taken back while it waits for that', (how, ms) => {
    for (let late = 0; late < 5000; late += 1700) {
      const { world, nodes } = settled(3);
      world.remove(nodes[0], how);
      world.clock.run(ms + late);
      const { mesh } = world.add({ url: nodes[0].url, join: [], knownAddress: true });
      expect(mesh.mayBeRejoined).toBe(true);
      expect(world.clock.runUntil(() => !mesh.mayBeRejoined, 1000)).toBe(true);
      expect(mesh.neighbors).not.toEqual([]);
    }
  });

  test('is taken back when its machine was down for long, and refuses connections before it starts', () => {
    const { world, nodes } = settled(2);
    world.remove(nodes[1], 'vanish');
    world.clock.run(700_000);
    const booted = world.network.host('booted');
    booted.listen(nodes[1].url, (wire) => nodes[1].mesh.accept(wire));
    booted.unlisten(nodes[1].url);
    world.clock.run(20_000);
    world.add({ url: nodes[1].url, join: [] });
    expect(world.converge()).toBeLessThan(1000);
  });

  test('waits 1.2 heartbeats to be found, and only at an address that others may know', () => {
    const world = new World(1);
    const { mesh } = world.add({ knownAddress: true });
    const others = [world.add({ join: [] }), world.add({ join: ['ws://late'], knownAddress: true })];
    expect(others.map((node) => node.mesh.mayBeRejoined)).toEqual([false, false]);
    const seen: boolean[] = [];
    mesh.onChange(() => seen.push(mesh.mayBeRejoined));
    world.clock.run(1199);
    expect([mesh.mayBeRejoined, seen]).toEqual([true, []]);
    world.clock.run(2);
    expect(seen).toEqual([false]);
  });
});

test.each([
  ['vanish', ['far']],
  ['crash', []],
] as const)('when a broker does %s and its only neighbour crashes, the missing are %j', (how, expected) => {
  const world = new World(1);
  const [near, witness, far] = ['near', 'witness', 'far'].map((id, x) =>
    world.add({ id, position: [x, 0], join: world.nodes.slice(-1).map(({ url }) => url) }),
  );
  world.clock.run(8000);
  world.remove(far, how);
  world.remove(witness, 'crash');
  world.clock.runUntil(() => near.mesh.repairing, 100);
  world.clock.runUntil(() => !near.mesh.repairing, 2000);
  expect([...missing([near])].filter((id) => id !== 'witness')).toEqual(expected);
  world.clock.run(30_000);
  expect([...missing([near])]).toEqual(expected);
});

test('nothing changes at rest, nor through hiccups of two seconds', () => {
  const { world, nodes } = settled(10);
  const seen = countChanges(nodes);
  const before = nodes.map(({ mesh }) => mesh.neighbors);
  for (let i = 0; i < 20; i++) {
    for (const { host } of nodes) if (world.random() < 0.4) host.pause(2000);
    world.clock.run(2100 + world.random() * 1000);
  }
  expect(seen.changes).toBe(0);
  for (const [i, { mesh }] of nodes.entries()) expect(mesh.neighbors).toBe(before[i]);
});

describe('a broker that was frozen', () => {
  test('discards stale frames, and is not joined until it has rejoined', () => {
    const { world, nodes } = settled(10);
    const { mesh, host } = nodes[3];
    const heard: unknown[] = [];
    const joined: boolean[] = [];
    mesh.handle('note', (message) => heard.push(message));
    mesh.onChange(() => joined.at(-1) !== mesh.joined && joined.push(mesh.joined));
    host.pause(7000);
    nodes.find((node) => node.mesh.self.id === mesh.neighbors[0].id)?.mesh.send(mesh.self, { t: 'note' });
    world.clock.run(7000);
    expect(mesh.neighbors).toEqual([]);
    expect(world.clock.runUntil(() => mesh.joined, 1000)).toBe(true);
    expect(world.accuracy()).toBe(1);
    expect({ heard, joined }).toEqual({ heard: [], joined: [false, true] });
    world.clock.run(1000);
    expect(missing(nodes).size).toBe(0);
  });

  test.each(['crash', 'vanish'] as const)('carries on alone if the others did %s meanwhile', (how) => {
    const { world, nodes } = settled(2);
    nodes[1].host.pause(7000);
    world.remove(nodes[0], how);
    world.clock.run(7000);
    expect(nodes[1].mesh.joined).toBe(false);
    expect(world.converge()).toBeLessThan(5000);
  });
});

test('a link that works one way is dropped by both ends, and returns when it heals', () => {
  const { world, nodes } = settled(3);
  world.network.block(nodes[1].host, nodes[2].host);
  world.clock.run(15_000);
  expect(nodes.map(({ mesh }) => mesh.neighbors.length)).toEqual([2, 1, 1]);
  world.network.heal();
  expect(world.converge()).toBeLessThan(2000);
});

test.each([10_000, 200_000])('the halves of a mesh split for %i ms each heal, then merge', (ms) => {
  const { world, nodes } = settled(12);
  const west = nodes.filter(({ mesh }) => mesh.self.point[0] < 0);
  world.remove(nodes[0], 'leave');
  world.network.partition(west.map(({ host }) => host));
  world.clock.run(ms);
  for (const side of [true, false])
    expect(world.accuracy(world.nodes.filter((node) => west.includes(node) === side))).toBe(1);
  world.network.heal();
  expect(world.converge()).toBeLessThan(8000);
});

test('two brokers find each other again wherever a second split interrupts their merge', () => {
  for (let ms = 0; ms < 60; ms += 4) {
    const { world, nodes } = settled(3);
    world.remove(nodes[0], 'leave');
    for (const healedMs of [ms, 0]) {
      world.network.partition([nodes[1].host]);
      world.clock.run(10_000);
      world.network.heal();
      world.clock.run(healedMs);
    }
    expect(world.converge()).toBeLessThan(2000);
  }
});

test('tables corrupted on every broker at once are repaired', () => {
  const { world, nodes } = settled(25);
  for (let round = 0; round < 3; round++) {
    for (const { mesh } of nodes) {
      // With its ring of neighbours intact, a broker would put the rest right at once.
      repairOf(mesh).ring = [];
      corruptOverlay(mesh, world.random);
    }
    expect(world.accuracy()).toBeLessThan(1);
    world.clock.run(5000);
    expect(world.accuracy()).toBe(1);
  }
});
