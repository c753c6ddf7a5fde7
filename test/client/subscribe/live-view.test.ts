import { describe, expect, it, vi } from 'vitest';
import { connected, cursor, outcome, range } from '../scripted-broker.js';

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
    expect(request).toEqual({
      op: 'sub',
      id,
      stream: 's',
      filter: { x: [0, 1] },
      track: true,
      margin: 0.5,
      resumable: true,
      group: expect.any(String),
    });
    expect([view.size, view.get(7).at.v, view.has('__proto__')]).toEqual([2, [1], true]);
    rig.socket.say(changes(id, 'move 7 3', 'exit __proto__ 2'));
    expect([...view]).toEqual([['7', { key: '7', at: { v: [3] } }]]);
  });

  it.each(['json', 'cbor'])('measures a large filter together with its aggregate, in %s', async (format) => {
    const { client, socket } = connected({ format }, { limits: { frameBytes: 4000, eventBytes: 4000 } });
    const aggregate = { by: { ['x'.repeat(400)]: 1 } };
    const track = (length) => client.track('s', { name: 'n'.repeat(length) }, { aggregate });
    const calls = [track(2000), track(3500)].map(outcome);
    const requests = socket.take();
    expect(requests).toMatchObject([{ op: 'sub', aggregate }]);
    socket.ok(...requests);
    expect(await Promise.all(calls)).toEqual(['resolved', 'too_large']);
  });

  it('measures a filter together with its fields, at first and in an update', async () => {
    const { client, socket } = connected({}, { limits: { frameBytes: 4000, eventBytes: 4000 } });
    const options = { fields: ['a', 'b', 'c', 'd'].map((name) => name.repeat(200)) };
    const large = { name: 'n'.repeat(3300) };
    const [refused, tracked] = [outcome(client.track('s', large, options)), client.track('s', {}, options)];
    socket.ok(...socket.take());
    expect([await refused, await outcome((await tracked).update(large))]).toEqual(['too_large', 'too_large']);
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

describe('resuming live views', () => {
  const GAP = { stream: 's', reason: 'cursor_expired' };
  const snapshot = ({ id, group }, versions, ...lines) => ({ ...changes(id, ...lines), group, versions });
  /** Changes caused by the events of source `x` from this number on. */
  const caused = ({ id, group }, base, ...lines) => {
    return { ...changes(id, ...lines), group, source: 'x', base, at: lines.map((_, i) => i) };
  };
  const issued = ({ group }, x) => ({ op: 'cursor', stream: 's', group, cursor: cursor({ x }) });
  const resumed = ({ id }) => ({ op: 'ok', id, resumed: true });

  /** Opens a view on a broker that can resume it. Its keys have the versions 11, 12 and so on. */
  async function open(rig, ...keys) {
    const log = [];
    const onChange = (change, event, key) => log.push(`${change} ${key} ${event.at.v}`);
    const pending = rig.client.track('s', {}, { onChange });
    const [sent] = rig.socket.take();
    const lines = keys.map((key) => `enter ${key} 1`);
    rig.socket.say(issued(sent, 5), snapshot(sent, range(11, 10 + keys.length), ...lines));
    rig.socket.ok(sent);
    log.length = 0;
    return { sent, log, view: await pending };
  }

  it.each(['json', 'cbor'])(
    'sends keys, versions and the cursor, and takes the replay, in %s',
    async (format) => {
      const rig = connected({ format });
      const [a, b] = [await open(rig, 'still', 'moved', 'left', 'lost'), await open(rig)];
      rig.socket.say(caused(a.sent, 6, 'move moved 2', 'exit left 2'));
      const resume = { keys: ['still', 'moved', 'lost'], versions: [11, 0, 14], cursor: cursor({ x: 7 }) };
      expect(rig.reconnect().take()).toEqual([
        { ...a.sent, resume, more: true },
        { ...b.sent, group: a.sent.group, resume: { keys: [], versions: [] } },
      ]);
      a.log.length = 0;
      rig.socket.say(resumed(a.sent), resumed(b.sent), caused(a.sent, 8, 'enter brief 1', 'exit brief 2'));
      expect([...a.view.keys()]).toEqual(resume.keys);
      rig.socket.say(snapshot(a.sent, [21], 'enter moved 2'));
      rig.socket.say({ ...snapshot(a.sent, [0], 'exit lost 0'), events: [{}] });
      expect([a.log, rig.gaps]).toEqual([['enter brief 1', 'exit brief 2', 'exit lost 1'], []]);
      const again = { keys: ['still', 'moved'], versions: [11, 21], cursor: cursor({ x: 9 }) };
      expect(rig.reconnect().take()[0].resume).toEqual({ ...again, exits: [['lost', 0]] });
    },
  );

  it('names its latest exits, unless they would not fit a frame', async () => {
    const rig = connected();
    const keys = range(1000, 1999);
    const { sent } = await open(rig, ...keys);
    rig.socket.say(snapshot(sent, keys, ...keys.map((key) => `exit ${key} 2`)));
    rig.socket.say(snapshot(sent, [2000], 'enter 1999 3'));
    const { exits } = rig.reconnect().take()[0].resume;
    expect(exits.slice(-255)).toEqual(range(1744, 1998).map((key) => [String(key), key]));
    expect(exits.length).toBeLessThanOrEqual(512);
    const [{ resume }] = rig.reconnect({ limits: { frameBytes: 1000, eventBytes: 100 } }).take();
    expect(resume).toEqual({ keys: ['1999'], versions: [2000], cursor: cursor({ x: 5 }) });
  });

  it('leaves exits to a broker that was told the keys and sends a snapshot', async () => {
    const rig = connected();
    const { sent, view } = await open(rig, 'k');
    rig.reconnect().say(issued(sent, 9));
    rig.socket.ok(sent);
    expect([view.size, rig.gaps]).toEqual([1, [GAP]]);
  });

  it('takes a snapshot and reports one gap when the broker does not resume, and forgets the cursor', async () => {
    const rig = connected();
    const [a, b] = [await open(rig, 'k'), await open(rig)];
    rig.reconnect().ok(a.sent, b.sent);
    expect([a.log, rig.gaps]).toEqual([['exit k 1'], [GAP]]);
    expect(rig.socket.take()).toHaveLength(2);

    expect(rig.reconnect().take()).toEqual([a.sent, b.sent]);
    rig.socket.say(issued(a.sent, 9));
    rig.socket.ok(a.sent, b.sent);
    expect(rig.gaps).toEqual([GAP, GAP]);
    expect(rig.reconnect().take()[0].resume.cursor).toEqual(cursor({ x: 9 }));
  });

  it('owes a gap for a snapshot that was cut short, even if the next resume succeeds', async () => {
    const rig = connected();
    const { sent } = await open(rig);
    rig.reconnect().say(issued(sent, 5));
    rig.reconnect().say(resumed(sent));
    expect(rig.gaps).toEqual([]);
    rig.reconnect().say(issued(sent, 50));
    rig.reconnect().say(resumed(sent));
    expect(rig.gaps).toEqual([GAP]);
  });

  it.each(['error', 'close'])('skips ahead when it was too slow, as told by the %s', async (how) => {
    const rig = connected();
    const { sent } = await open(rig, 'k');
    if (how === 'error') rig.socket.refuse({ id: undefined }, 'slow_consumer');
    else rig.socket.drop('slow_consumer');
    expect(rig.nextDial().accept().take()).toEqual([sent]);
    rig.socket.ok(sent);
    expect(rig.gaps).toEqual([GAP]);
  });

  it('takes a snapshot of a view whose keys do not fit a frame, and resumes the others', async () => {
    const rig = connected();
    const [large, small] = [await open(rig, ...range(1000, 1200)), await open(rig, 'k')];
    expect(rig.reconnect({ limits: { frameBytes: 1000, eventBytes: 100 } }).take()).toEqual([
      { ...small.sent, resume: { keys: ['k'], versions: [11], cursor: cursor({ x: 5 }) } },
      large.sent,
    ]);
    rig.socket.say(resumed(small.sent), { op: 'ok', id: large.sent.id });
    expect([large.view.size, small.view.size, rig.gaps]).toEqual([0, 1, [GAP]]);
  });

  it('asks for a snapshot when the resume is refused, and ends if that is refused for good', async () => {
    const rig = connected();
    const [a, b, c] = [await open(rig, 'k'), await open(rig), await open(rig)];
    for (const request of rig.reconnect().take()) rig.socket.refuse(request, 'bad_cursor');
    expect(rig.socket.take()).toEqual([a.sent, b.sent, c.sent]);
    rig.socket.ok(a.sent);
    rig.socket.refuse(b.sent, 'forbidden');
    rig.socket.refuse(c.sent, 'unavailable');
    expect([a.log, b.view.closed, rig.gaps]).toEqual([['exit k 1'], true, [GAP]]);
    expect(rig.socket.take()).toEqual([{ op: 'unsub', id: b.sent.id }, c.sent]);
    rig.socket.ok(c.sent);
    expect(rig.gaps).toEqual([GAP, GAP]);
  });

  it('resumes with the confirmed filters, before what was made or changed meanwhile', async () => {
    const rig = connected();
    const [closed, panned] = [await open(rig), await open(rig, 'k')];
    rig.socket.drop();
    closed.view.close();
    const update = panned.view.update('x > 1');
    const made = rig.client.track('s', 'y > 1');
    const [first, fresh, ...rest] = rig.nextDial().accept().take();
    expect([first, fresh, rest]).toEqual([
      { ...panned.sent, resume: { keys: ['k'], versions: [11], cursor: cursor({ x: 5 }) } },
      { ...panned.sent, id: fresh.id, filter: 'y > 1' },
      [],
    ]);
    rig.socket.say(resumed(first));
    expect(rig.socket.take()).toEqual([{ ...panned.sent, filter: 'x > 1' }]);
    rig.socket.ok(first, fresh);
    await Promise.all([update, made]);
    expect([panned.log, rig.gaps]).toEqual([[], []]);
    expect(rig.reconnect().take()[0].resume.cursor).toEqual(cursor({ x: 5 }));
  });

  it('does not hold back a gap for a view that was closed before its answer', async () => {
    const rig = connected();
    const [a, b] = [await open(rig), await open(rig)];
    rig.reconnect().ok(a.sent);
    b.view.close();
    expect(rig.gaps).toEqual([GAP]);
  });

  it("keeps a closed group's messages from the cursor of the next", async () => {
    const rig = connected();
    const old = await open(rig);
    old.view.close();
    rig.socket.take();
    await open(rig);
    rig.socket.say(issued(old.sent, 70), caused(old.sent, 80, 'enter k 1'));
    expect(rig.reconnect().take()[0].resume).toEqual({ keys: [], versions: [], cursor: cursor({ x: 5 }) });
  });
});
