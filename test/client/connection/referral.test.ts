import { describe, expect, it } from 'vitest';
import { connected, cursor, events, Rig, range } from '../scripted-broker.js';

const REFER = { op: 'refer', url: 'ws://b', broker: 'b' };

/** Refers the client, and returns its socket and the one that it dials. */
function refer(rig) {
  const old = rig.socket;
  old.say(REFER);
  return [old, rig.socket];
}

describe('a referred client', () => {
  it('moves once the other broker has welcomed it and its publishes are answered', async () => {
    const rig = connected({ token: 't' });
    const got = [];
    const { sent } = await rig.subscribe({}, ({ n }) => got.push(n));
    const [old, next] = refer(rig);
    rig.client.publish('s', { n: 1 });
    const [first] = old.take();
    next.accept();
    expect(next.hello).toEqual(old.hello);
    rig.client.publish('s', { n: 2 });
    old.say(events([1], [sent.id]));
    expect([old.take(), next.take(), old.closed, got]).toEqual([[], [], false, [1]]);

    old.say({ op: 'ok', id: first.id, position: ['x', 1] });
    expect(next.take()).toMatchObject([
      { op: 'sub', cursor: { sources: { x: 1 } } },
      { op: 'pub', events: [{ n: 2 }], first: 2, after: ['x', 1] },
    ]);
    next.say(events([2], [sent.id]));
    expect([old.closed, rig.client.url, got]).toEqual([true, 'ws://b', [1, 2]]);
    expect(rig.states).toEqual(['connected', 'connected']);
  });

  it.each([
    ['refuses the connection', (next) => next.drop()],
    ['never answers', (_, rig) => rig.clock.advance(10_001)],
    ['refuses the token', (next) => next.refuse({}, 'unauthorized')],
    ['is no broker', (next) => next.handler.frame('<html>')],
    ['is another broker', (next) => next.accept({ broker: 'c' })],
    ['has lower limits', (next) => next.accept({ limits: { frameBytes: 1000, eventBytes: 1000 } })],
    ['goes after its welcome', (next) => next.accept().drop()],
    ['drains after its welcome', (next) => next.accept().say({ op: 'drain' })],
  ])('stays, and goes on publishing, if the address %s', (_, fault) => {
    const rig = connected({ token: 't' });
    rig.client.publish('s', { n: 1 });
    const [first] = rig.socket.take();
    const [old, next] = refer(rig);
    fault(next, rig);
    old.ok(first);
    rig.client.publish('s', { n: 2 });
    expect(old.take()).toMatchObject([{ events: [{ n: 2 }] }]);
    expect([next.closed, old.closed, rig.client.url]).toEqual([true, false, 'ws://a']);
    expect([rig.states, rig.errors]).toEqual([['connected'], []]);
  });

  it.each([{ discover: false }, { movable: false }])('neither offers to move nor does with %o', (options) => {
    const rig = connected(options);
    refer(rig);
    expect([rig.socket.hello.movable, rig.sockets.length]).toEqual([undefined, 1]);
  });

  it('does not step down from TLS', () => {
    const rig = new Rig({}, ['wss://a']);
    rig.socket.accept().say(REFER);
    expect(rig.sockets).toHaveLength(1);
  });

  it('stays if a view has too many keys to be resumed', () => {
    const dials = (count) => {
      const rig = connected({}, { limits: { frameBytes: 2000, eventBytes: 1000 } });
      rig.client.track('s');
      const [{ id, group }] = rig.socket.take();
      const keys = range(1, count).map((n) => `key-${n}`);
      const [subs, changes] = [keys.map(() => [id]), keys.map(() => 'enter')];
      rig.socket.say(
        { op: 'cursor', stream: 's', group, cursor: cursor({}) },
        { op: 'events', stream: 's', group, events: keys.map(() => ({})), subs, changes, keys },
        { op: 'ok', id },
        REFER,
      );
      return rig.sockets.length;
    };
    expect([dials(5), dials(500)]).toEqual([2, 1]);
  });

  it('stays twice as long after each move, until it has been left alone for an hour', () => {
    const rig = connected({}, { beat: 1e9 });
    const secondsToMove = () => {
      for (let seconds = 0; ; seconds += 10, rig.clock.advance(10_000)) {
        const [old, next] = refer(rig);
        if (next === old) continue;
        next.accept({ beat: 1e9 });
        return seconds;
      }
    };
    expect(range(1, 4).map(secondsToMove)).toEqual([0, 30, 60, 120]);
    rig.clock.advance(4_000_000);
    expect(range(1, 2).map(secondsToMove)).toEqual([0, 30]);
  });

  it('leaves no socket or timer if it is closed meanwhile', async () => {
    const rig = connected();
    refer(rig);
    await rig.client.close();
    rig.clock.advance();
    expect([rig.sockets.map(({ closed }) => closed), rig.clock.timers.size]).toEqual([[true, true], 0]);
  });
});
