import { describe, expect, it, vi } from 'vitest';
import { connected, outcome } from '../scripted-broker.js';

/** Changes written as `enter a 1`: the change, the key and the value. */
function changes(id, ...lines) {
  const rows = lines.map((line) => line.split(' '));
  return {
    op: 'events',
    stream: 's',
    events: rows.map(([, key, v]) => ({ key, at: { v: [Number(v)] } })),
    subs: rows.map(() => [id]),
    changes: rows.map(([change]) => change),
    keys: rows.map(([, key]) => key),
  };
}

async function tracking(...snapshot) {
  const rig = connected();
  const log = [];
  const onChange = (change, event, key) => log.push(`${change} ${key} ${event.at.v}`);
  const pending = rig.client.track('s', { x: [0, 1] }, { margin: 0.5, onChange });
  const [request] = rig.socket.take();
  rig.socket.say(changes(request.id, ...snapshot), { op: 'ok', id: request.id });
  return { rig, log, request, id: request.id, view: await pending };
}

describe('a live view', () => {
  it('holds the snapshot when it resolves, and follows changes', async () => {
    const { rig, view, id, request } = await tracking('enter 7 1', 'enter __proto__ 2');
    expect(request).toEqual({ op: 'sub', id, stream: 's', filter: { x: [0, 1] }, track: true, margin: 0.5 });
    expect([view.size, view.get(7).at.v, view.has('__proto__')]).toEqual([2, [1], true]);
    rig.socket.say(changes(id, 'move 7 3', 'exit __proto__ 2'));
    expect([...view]).toEqual([['7', { key: '7', at: { v: [3] } }]]);
  });

  it('is a store: one call for a batch, and the same snapshot until a change', async () => {
    const { rig, view, id } = await tracking('enter a 1');
    const { subscribe, snapshot } = view;
    const listener = vi.fn();
    const leave = subscribe(listener);
    const before = snapshot();
    expect(snapshot()).toBe(before);
    rig.socket.say(changes(id, 'enter b 1', 'enter c 1'));
    leave();
    rig.socket.say(changes(id, 'exit a 1'));
    expect([listener.mock.calls.length, before.length]).toEqual([1, 1]);
    expect(snapshot().map(({ key }) => key)).toEqual(['b', 'c']);
  });

  it('shows only the differences after a reconnect, even one in the middle of a snapshot', async () => {
    const { rig, log, id, request } = await tracking('enter same 1', 'enter moved 1', 'enter gone 1');
    log.length = 0;
    rig.reconnect().say(changes(id, 'enter gone 1', 'enter brief 1'));
    expect(rig.reconnect().take()).toEqual([request]);
    rig.socket.say(changes(id, 'enter same 1', 'enter moved 2', 'enter new 1', 'exit stranger 1'));
    rig.socket.ok(request);
    expect(log).toEqual(['enter brief 1', 'move moved 2', 'enter new 1', 'exit gone 1', 'exit brief 1']);
  });

  it('asks again after a gap, keeps what is not mentioned, and does not spin', async () => {
    const { rig, view, id, request } = await tracking('enter a 1', 'enter b 1');
    const gap = { op: 'gap', stream: 's', subs: [id], reason: 'source_lost' };
    rig.socket.say(gap);
    expect(rig.socket.take()).toEqual([request]);
    rig.socket.say(changes(id, 'exit a 1'), gap, { op: 'ok', id });
    expect([[...view.keys()], rig.socket.take(), rig.gaps.length]).toEqual([['b'], [], 2]);
    rig.clock.advance(1000);
    expect(rig.socket.take()).toEqual([request]);
  });

  it('can be closed with an update under way', async () => {
    const { rig, view, id, log } = await tracking();
    const update = view.update({ x: [1, 2] });
    view.close();
    rig.socket.say(changes(id, 'enter a 1'));
    expect(rig.socket.take()).toMatchObject([{ track: true, margin: 0.5 }, { op: 'unsub' }]);
    expect([await outcome(update), log]).toEqual(['closed', []]);
  });
});
