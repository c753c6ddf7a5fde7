import { describe, expect, test } from 'vitest';
import { decodeFrame, encodeMessage, FLUSH_BYTES, MAX_FRAME_BYTES } from '../../src/overlay/codec.js';
import { hello } from '../../src/overlay/handshake.js';
import type { Dial } from '../../src/overlay/wire.js';
import type { NetworkOptions } from '../sim/network.js';
import { type Node, World } from './world.js';

/** A chain a–b–c, so that a and c have no link. */
function chain(seed = 1, options?: NetworkOptions) {
  const world = new World(seed, options);
  const b = world.add({ position: [1, 0] });
  const [a, c] = [0, 2].map((x) => world.add({ position: [x, 0] }));
  world.clock.run(8000);
  return { world, clock: world.clock, a, b, c };
}

/** What a broker hears: the `n` of each note, and `down` for each closed link. */
function record({ mesh }: Node) {
  const heard: unknown[] = [];
  mesh.handle<{ n: unknown }>('note', ({ n }) => heard.push(n));
  mesh.onLinkDown(() => heard.push('down'));
  return heard;
}

const note = (from: Node, to: Node, n: unknown) => from.mesh.send(to.mesh.self, { t: 'note', n });

/** Connects to a broker without being one. */
function connectRaw(dial: Dial, url: string) {
  const state = { closed: false };
  const wire = dial(url, { frame() {}, activity() {}, closed: () => Object.assign(state, { closed: true }) });
  return { wire, state };
}

describe('messages', () => {
  test('keep their values, also after later frames', () => {
    const { clock, a, b } = chain();
    const heard = record(b);
    const numbers = [
      0,
      -1,
      0.1,
      2 ** 31,
      -(2 ** 31) - 1,
      -(2 ** 32),
      2 ** 32,
      2 ** 53 - 1,
      1 - 2 ** 53,
      1e300,
      1 / 0,
      -1 / 0,
    ];
    note(a, b, numbers);
    note(a, b, Uint8Array.of(1, 2, 3));
    clock.run(50);
    note(a, b, Buffer.alloc(100_000, 9));
    clock.run(50);
    expect(heard.slice(0, 2)).toEqual([numbers, Buffer.of(1, 2, 3)]);
  });

  test('decode to views of their frame', () => {
    const frame = encodeMessage({ t: 'note', bytes: new Uint8Array(100) } as { t: string });
    expect((decodeFrame(frame)[0] as unknown as { bytes: Buffer }).bytes.buffer).toBe(frame.buffer);
  });

  test('of one turn share a frame, up to the flush size', () => {
    const { clock, a, b } = chain();
    const heard = record(b);
    const before = a.host.framesSent;
    for (let n = 0; n < 1000; n++) note(a, b, n);
    expect(a.mesh.buffered(b.mesh.self.id)).toBeGreaterThan(10_000);
    clock.run(0);
    expect(a.host.framesSent - before).toBe(1);
    for (let n = 0; n < 4; n++) note(a, b, Buffer.alloc(FLUSH_BYTES * 0.4));
    clock.run(0);
    expect(a.host.framesSent - before).toBe(3);
    clock.run(100);
    expect(heard.slice(0, 1000)).toEqual([...Array(1000).keys()]);
    expect(heard).toHaveLength(1004);
  });

  test('of 20 MiB cross a link that takes longer than the dead time over one', () => {
    const { clock, a, b } = chain(1, { bytesPerSecond: 2 * 2 ** 20 });
    const heard = record(b);
    note(a, b, Buffer.alloc(20 * 2 ** 20));
    clock.run(9000);
    expect(a.mesh.buffered(b.mesh.self.id)).toBeGreaterThan(20 * 2 ** 20);
    clock.run(2000);
    expect(heard.map((bytes) => (bytes as Buffer).length)).toEqual([20 * 2 ** 20]);
    expect(() => note(a, b, Buffer.alloc(MAX_FRAME_BYTES))).toThrow(/over the limit/);
  });

  test('of an unknown type are ignored', () => {
    const { clock, a, b } = chain();
    const heard = record(b);
    for (const t of ['new', '__proto__']) a.mesh.send(b.mesh.self, { t });
    note(a, b, 1);
    clock.run(100);
    expect(heard).toEqual([1]);
  });

  test('sent just before leaving arrive', () => {
    const { world, clock, a, b } = chain();
    const heard = record(b);
    note(a, b, 1);
    world.remove(a, 'leave');
    const sent = a.host.framesSent;
    clock.run(10_000);
    expect(heard).toEqual([1, 'down']);
    expect(a.host.framesSent).toBe(sent);
  });
});

describe('links', () => {
  test('are dialled on demand, make no neighbour, and close when idle', () => {
    const { clock, a, c } = chain();
    const heard = record(c);
    for (const n of [1, 2, 3]) {
      note(a, c, n);
      clock.run(3000);
    }
    expect(heard).toEqual([1, 2, 3]);
    expect(c.mesh.neighbors).toHaveLength(1);
    clock.run(5000);
    expect(heard).toEqual([1, 2, 3, 'down']);
  });

  test('dialled from both ends at once become one, and lose nothing', () => {
    for (let seed = 0; seed < 40; seed++) {
      const { clock, a, c } = chain(seed, { delay: [1, 30] });
      const heard = [record(a), record(c)];
      for (let n = 0; n < 30; n++) {
        note(a, c, n);
        clock.run(seed);
        note(c, a, n);
      }
      clock.run(500);
      expect(heard).toEqual([[...Array(30).keys()], [...Array(30).keys()]]);
    }
  });

  test('are replaced at once when one end reconnects before the other has noticed the loss', () => {
    for (const [id, otherId] of ['ab', 'ba']) {
      const world = new World(1);
      const listener = world.add({ id: otherId });
      const cuts: (() => void)[] = [];
      const side = world.network.host('dialler');
      // Its connections can fail without a word to the other end.
      const dial: Dial = (url, handler) => {
        const wire = side.dial(url, handler);
        cuts.push(() => handler.closed(false, 'cut'));
        return { send: (frame) => wire.send(frame), close() {}, buffered: 0 };
      };
      const dialler = world.add({ id, dial });
      world.clock.run(1000);
      const heard = record(listener);
      note(dialler, listener, 1);
      world.clock.run(50);
      for (const cut of cuts.splice(0)) cut();
      note(dialler, listener, 2);
      world.clock.run(200);
      expect(heard).toEqual([1, 'down', 2]);
      expect(world.accuracy()).toBe(1);
    }
  });

  test('close, alone, when a handler throws', () => {
    const { world, clock, a, b, c } = chain();
    const down: string[] = [];
    b.mesh.onLinkDown((id) => down.push(id));
    b.mesh.handle('note', () => {
      throw new Error('cannot cope');
    });
    note(a, b, 1);
    clock.run(1000);
    expect(down).toContain(a.mesh.self.id);
    expect(down).not.toContain(c.mesh.self.id);
    expect(world.errors).toMatchObject([{ cause: 'cannot cope' }]);
    expect(world.accuracy()).toBe(1);
  });

  test.each([
    [
      'another version',
      encodeMessage({ t: 'o.hello', version: 99 } as { t: string }),
      /version 99.*version 2/,
    ],
    ['a hello with no broker', encodeMessage({ t: 'o.hello', version: 2 } as { t: string }), /valid id/],
    ['a message before the hello', encodeMessage({ t: 'note' }), /start with a hello/],
    ['something that is no message', Uint8Array.of(0x82, 1, 2), /other than messages/],
    ['a frame cut short', Uint8Array.of(0xa1, 0x61), /end of/i],
  ])('are refused for %s, with the cause', (_, frame, cause) => {
    const { world, clock, b } = chain();
    const heard = record(b);
    const { wire, state } = connectRaw(world.network.host('raw').dial, b.url);
    wire.send(frame);
    clock.run(100);
    expect(state.closed).toBe(true);
    expect(world.errors).toMatchObject([{ cause: expect.stringMatching(cause) }]);
    expect(heard).toEqual([]);
  });

  test('turn joiners away past their limit, and take them again later', () => {
    const { world, clock, b } = chain();
    const { dial } = world.network.host('crowd');
    const crowd = Array.from({ length: 4200 }, () => connectRaw(dial, b.url));
    clock.run(100);
    expect(crowd.filter(({ state }) => !state.closed)).toHaveLength(4096 - b.mesh.neighbors.length);
    expect(world.errors).toMatchObject([{ cause: expect.stringMatching(/limit of 4096/) }]);
    world.add();
    expect(world.converge()).toBeLessThan(6000);
  });

  test('are refused when the handshake is never finished', () => {
    const { world, clock, b } = chain();
    const { wire, state } = connectRaw(world.network.host('raw').dial, b.url);
    wire.send(hello({ self: { ...b.mesh.self, id: 'stalls' } }));
    for (let second = 0; second < 6; second++) {
      wire.send(Uint8Array.of(1));
      clock.run(1000);
    }
    expect(state.closed).toBe(true);
  });

  test('are refused to a second broker with the same id', () => {
    const { world, clock, b } = chain();
    const { mesh } = world.add({ id: b.mesh.self.id, join: [b.url] });
    clock.run(3000);
    expect(mesh.joined).toBe(false);
    expect(world.errors[0].cause).toMatch(/in use/);
  });
});

describe('a call', () => {
  type Chain = ReturnType<typeof chain>;
  const restart = ({ world, c }: Chain, id: string) => {
    world.remove(c, 'crash');
    world.add({ url: c.url, id, position: [2, 0] });
  };

  test.each<[string, object, (chain: Chain) => void]>([
    [
      'is answered once',
      { answer: 42 },
      ({ c }) => c.mesh.serve<{ n: number }, number>('ask', ({ n }, _, reply) => [n * 2, 0].map(reply)),
    ],
    [
      'waits for a late answer',
      { answer: 1 },
      ({ c, clock }) => c.mesh.serve('ask', (_, __, reply) => clock.after(9000, () => reply(1))),
    ],
    ['times out', { failure: 'timeout' }, () => {}],
    [
      'fails when its link closes',
      { failure: 'closed' },
      ({ c, world }) => c.mesh.serve('ask', () => world.remove(c, 'crash')),
    ],
    [
      'fails when the peer is unreachable',
      { failure: 'closed' },
      ({ c, world }) => world.remove(c, 'vanish'),
    ],
    ['fails when its own broker has stopped', { failure: 'closed' }, ({ a }) => a.mesh.stop()],
    ['finds a refusing address gone', { failure: 'gone' }, ({ c, world }) => world.remove(c, 'crash')],
    ['finds a replaced broker gone', { failure: 'gone' }, (it) => restart(it, 'another')],
    ['finds a restarted broker gone', { failure: 'gone' }, (it) => restart(it, it.c.mesh.self.id)],
  ])('%s', (_, outcome, arrange) => {
    const it = chain();
    const outcomes: object[] = [];
    arrange(it);
    it.a.mesh.call(it.c.mesh.self, { t: 'ask', n: 21 }, 10_000, (result) => outcomes.push(result));
    expect(outcomes).toEqual([]);
    it.clock.run(12_000);
    expect(outcomes).toEqual([outcome]);
  });
});
