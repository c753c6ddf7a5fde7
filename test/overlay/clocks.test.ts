import { expect, test } from 'vitest';
import { World } from './world.js';

test('skew is known from the handshake, is signed, and is that of the worst neighbour', () => {
  const world = new World(1);
  const first = world.add();
  expect(first.mesh.skew).toBe(0);
  for (const wallOffset of [1000, -5000]) world.add({ wallOffset });
  world.converge();
  for (const [i, skew] of [-5000, -6000, 6000].entries()) {
    expect(Math.abs(world.nodes[i].mesh.skew - skew)).toBeLessThan(50);
  }
});

test('skew follows a step, and is logged once a minute while it is large', () => {
  const world = new World(1);
  const [a, b] = world.addMany(2);
  b.host.wallOffset = 1900;
  world.clock.run(10_000);
  expect(world.warnings).toEqual([]);
  b.host.wallOffset = -600_000;
  world.clock.run(3100);
  expect([a, b].map(({ mesh }) => Math.round(mesh.skew / 100))).toEqual([-6000, 6000]);
  world.clock.run(50_000);
  expect(world.warnings.map(({ message }) => message)).toEqual(Array(2).fill(expect.stringMatching(/clock/)));
  b.host.wallOffset = 0;
  world.clock.run(3100);
  expect([a.mesh.skew, b.mesh.skew]).toEqual([0, 0]);
});

test('a slow link that is congested one way shows no skew', () => {
  const world = new World(1, { delay: [100, 200], bytesPerSecond: 2 ** 20 });
  const [a, b] = world.addMany(2);
  world.converge();
  a.mesh.send(b.mesh.self, { t: 'note', bytes: Buffer.alloc(10 * 2 ** 20) });
  expect(world.clock.runUntil(() => a.mesh.skew !== 0 || b.mesh.skew !== 0, 20_000)).toBe(false);
  expect(world.accuracy()).toBe(1);
});

test('versions follow the fastest clock of the mesh, from the handshake on, and do not outrun it', () => {
  const world = new World(1);
  for (let x = 0; x < 5; x++) world.add({ position: [x, 0] });
  world.converge();
  world.nodes[4].host.wallOffset = 60_000;
  world.clock.run(13_000);
  const late = world.add({ position: [-1, 0], wallOffset: -600_000 });
  world.clock.runUntil(() => late.mesh.neighbors.length > 0, 1000);
  for (const ms of [0, 600_000]) {
    world.clock.run(ms);
    for (const { mesh } of world.nodes) {
      const behindMs = world.nodes[4].host.clock.wall() - mesh.versions.next() / 1000;
      expect(behindMs).toBeGreaterThan(-1);
      expect(behindMs).toBeLessThan(60);
    }
  }
});
