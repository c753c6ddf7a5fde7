import { expect, test } from 'vitest';
import { Network } from '../sim/network.js';
import { seeded } from '../sim/random.js';
import { VirtualClock } from '../sim/virtual-clock.js';
import { World } from './world.js';

function connected() {
  const clock = new VirtualClock();
  const network = new Network(clock, seeded(1));
  const [client, server] = [network.host('client'), network.host('server')];
  const heard: unknown[] = [];
  const handler = (name: string) => ({
    frame: (bytes: Uint8Array) => heard.push(bytes[0]),
    activity() {},
    closed: (refused: boolean) => heard.push(`${name} ${refused ? 'refused' : 'closed'}`),
  });
  server.listen('ws://server', () => handler('server'));
  const dial = () => client.dial('ws://server', handler('client'));
  const wire = dial();
  clock.run(100);
  const send = (...bytes: number[]) => bytes.map((byte) => wire.send(Uint8Array.of(byte)));
  return { clock, network, client, server, heard, wire, dial, send };
}

test('a partition holds frames, and healing delivers them in order before the close', () => {
  const { clock, network, client, heard, wire, send } = connected();
  network.partition([client]);
  send(1, 2, 3);
  wire.close();
  clock.run(1000);
  expect([heard, wire.buffered]).toEqual([[], 3]);
  network.heal();
  clock.run(100);
  expect([heard, wire.buffered]).toEqual([[1, 2, 3, 'server closed'], 0]);
});

test('a reset loses what is in flight and tells both ends', () => {
  const { clock, network, client, heard, send } = connected();
  send(1);
  network.dropConnections(client);
  clock.run(100);
  expect(heard.sort()).toEqual(['client closed', 'server closed']);
});

test('a paused host runs its timers and reads its input afterwards', () => {
  const { clock, server, heard, send } = connected();
  server.clock.after(0, () => heard.push('timer'));
  server.pause(500);
  send(1);
  clock.run(499);
  expect(heard).toEqual([]);
  clock.run(1);
  expect(heard).toEqual(['timer', 1]);
});

test.each([
  [false, ['client closed', 'client refused']],
  [true, []],
])('a crash with silent=%s is heard as %j', (silent, expected) => {
  const { clock, server, heard, dial } = connected();
  server.clock.after(10, () => heard.push('timer'));
  server.crash({ silent });
  dial();
  clock.run(1000);
  expect(heard.sort()).toEqual(expected);
});

test('a seed decides the whole run', () => {
  const traffic = (seed: number) => {
    const world = new World(seed);
    world.addMany(8);
    world.clock.run(2000);
    return world.nodes.map(({ host }) => host.bytesSent);
  };
  expect(traffic(1)).toEqual(traffic(1));
  expect(traffic(1)).not.toEqual(traffic(2));
});
