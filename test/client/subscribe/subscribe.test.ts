import { describe, expect, it, vi } from 'vitest';
import { HighWaterMarks, NO_MARK, SeenIds } from '../../../src/client/subscribe/duplicates.js';
import { connected, cursor, events, outcome, range, seeded } from '../scripted-broker.js';

const ignore = () => {};

/** What a cursor means, as seen by the broker of another client that resumes from it. */
function sourcesOf(text) {
  const { client, socket } = connected();
  client.subscribe('s', {}, { cursor: text });
  return socket.take()[0].cursor.sources;
}

async function collect(rig, options = {}) {
  const got = [];
  const sub = await rig.subscribe({}, (event) => got.push(event.n), options);
  return { got, sub, id: sub.sent.id };
}

describe('delivery', () => {
  it.each(['json', 'cbor'])('gives each event an id and a cursor that stay valid, in %s', async (format) => {
    const rig = connected({ format });
    const infos = [];
    const { sent } = await rig.subscribe({}, (_, info) => infos.push(info));
    rig.socket.say(events([3, 5], [sent.id]), events([1], [sent.id], { source: 'y', numbers: [9] }));
    for (const n of range(10, 200)) rig.socket.say(events([n], [sent.id]));
    expect(infos.slice(0, 3).map((info) => info.id)).toEqual(['p:3', 'p:5', 'p:9']);
    expect([0, 1, 2, 193].map((i) => sourcesOf(infos[i].cursor))).toEqual([
      { x: 3 },
      { x: 5 },
      { x: 5, y: 1 },
      { x: 200, y: 1 },
    ]);
  });

  it('loses nothing to a handler that throws', async () => {
    const rig = connected();
    const thrower = await rig.subscribe({}, () => {
      throw new Error('mine');
    });
    const { got, id } = await collect(rig);
    rig.socket.say(events([1, 2], [thrower.sent.id, id]), events([3], [999, id]));
    expect(got).toEqual([1, 2, 3]);
    expect(rig.errors.map((error) => error.message)).toEqual(['mine', 'mine']);
  });

  it('stops at once when closed in a handler, with cursors at what each was handed', async () => {
    const rig = connected();
    const first = await rig.subscribe({}, ({ n }) => n === 2 && [first.close(), second.sub.close()]);
    const second = await collect(rig);
    rig.socket.say(events([1, 2, 3], [first.sent.id, second.id]));
    expect(second.got).toEqual([1]);
    expect([first.cursor, second.sub.cursor].map(sourcesOf)).toEqual([{ x: 2 }, { x: 1 }]);
  });

  it("drops a publisher's resend, by key where there is one", async () => {
    const rig = connected();
    const { got, id } = await collect(rig);
    const keyed = (pairs) =>
      events(
        pairs.map(([, n]) => n),
        [id],
        {
          key: 'k.id',
          numbers: pairs.map(([, n]) => n),
          events: pairs.map(([key, n]) => ({ k: { id: key }, n })),
        },
      );
    rig.socket.say(keyed([['a', 20]]), keyed([['b', 10]]), events([1, 2], [id]));
    rig.socket.say(events([2, 3], [id], { source: 'y' }), events([1], [id], { publisher: 'q' }));
    rig.socket.say(keyed(Object.entries({ b: 10, c: 15, a: 20 })));
    expect(got).toEqual([20, 10, 1, 2, 3, 1, 15]);

    // An older event of a key is a repeat if it has been here, and otherwise a loss.
    rig.socket.say(keyed([['a', 30]]), keyed([['a', 20]]));
    expect(rig.gaps).toEqual([]);
    rig.socket.say(keyed([['a', 25]]));
    expect([got.slice(7), rig.gaps]).toEqual([[30], [{ stream: 's', reason: 'source_unreachable' }]]);
  });

  it('drops an unkeyed event in silence only if its id has been here', async () => {
    const rig = connected();
    const [a, b] = [await collect(rig), await collect(rig, { onGap: () => expect.unreachable() })];
    rig.socket.say(events([1, 3], [a.id, b.id]), events([7, 9], [a.id, b.id]));
    rig.socket.say(events([1, 2, 3], [a.id, b.id], { source: 'y' }));
    expect(rig.gaps).toEqual([]);
    rig.socket.say(events([5, 7, 10], [a.id], { source: 'y' }), events([5], [a.id], { source: 'z' }));
    expect([a.got, rig.errors]).toEqual([[1, 3, 7, 9, 10], []]);
    expect(rig.gaps).toEqual([{ stream: 's', reason: 'source_unreachable' }]);
  });

  it('remembers the latest ids as a set would, and no more than its limit', () => {
    const random = seeded(3);
    const seen = new SeenIds(50);
    const added = [];
    for (let next = 0; added.length < 400; next += Math.floor(random() * 3)) {
      const [publisher, keyed] = [random() < 0.5 ? 'p' : 'q', random() < 0.5];
      const numbers = [next, next + 1 + Math.floor(random() * 2)];
      next = numbers[1] + 1;
      seen.add(publisher, events(numbers, [], keyed ? { numbers } : {}) as never);
      added.push({ publisher, ids: keyed ? numbers : range(numbers[0], numbers[1]) });
      const recent = added.slice(-25);
      const span = range(recent[0].ids[0], next);
      const ids = recent.flatMap((each) => (each.publisher === 'p' ? each.ids : []));
      expect([...seen.copy().unseen('p', span)]).toEqual(span.filter((id) => !ids.includes(id)));
    }
    for (const { publisher, ids } of added.slice(0, 100))
      expect([...seen.unseen(publisher, ids)]).toEqual(ids);
  });

  it('keeps the marks that are in use, and forgets the rest', () => {
    const marks = new HighWaterMarks(10);
    for (const n of range(1, 100)) {
      marks.raise('p', `idle${n}`, n);
      expect(marks.raise('p', 'busy', n)).toBe(n === 1 ? NO_MARK : n - 1);
    }
    expect([marks.raise('p', 'idle95', 1), marks.raise('p', 'idle5', 1)]).toEqual([95, NO_MARK]);
  });

  it("reports a gap to the subscription's callback, else the client's, else the console", async () => {
    const gap = { stream: 's', reason: 'source_lost' };
    const rig = connected();
    const onGap = vi.fn();
    const subs = [await collect(rig, { onGap }), await collect(rig), await collect(rig)];
    rig.socket.say({ op: 'gap', ...gap, subs: subs.map(({ id }) => id) });
    expect([onGap.mock.calls, rig.gaps]).toEqual([[[gap]], [gap]]);

    const warn = vi.spyOn(console, 'warn').mockImplementation(ignore);
    const bare = connected({ onGap: undefined });
    bare.socket.say({ op: 'gap', ...gap, subs: [(await collect(bare)).id] });
    expect(warn.mock.calls.join()).toContain('source_lost');
    warn.mockRestore();
  });
});

describe('filters', () => {
  it('are replaced on the same connection, and a burst of updates sends only the last', async () => {
    const rig = connected();
    const { sub, id, got } = await collect(rig);
    const updates = [1, 2, 3].map((x) => sub.update({ x }));
    expect(rig.socket.take()).toEqual([{ op: 'sub', id, stream: 's', filter: { x: 1 } }]);
    rig.socket.say(events([1], [id]), { op: 'ok', id });
    expect(rig.socket.take()).toMatchObject([{ filter: { x: 3 } }]);
    rig.socket.ok({ id });
    await Promise.all(updates);
    expect([got, rig.sockets.length]).toEqual([[1], 1]);
  });

  it('stay as they were when an update is refused', async () => {
    const rig = connected();
    const sub = await rig.subscribe({ x: 1 }, ignore);
    const update = sub.update({ x: [6, 4] });
    rig.socket.refuse(rig.socket.take()[0], 'bad_filter');
    expect(await outcome(update)).toBe('bad_filter');
    expect(rig.reconnect().take()).toMatchObject([{ filter: { x: 1 } }]);
  });

  it('leave nothing behind when refused', async () => {
    const rig = connected();
    const refused = rig.client.subscribe('s', 'x >');
    rig.socket.refuse(rig.socket.take()[0], 'bad_filter');
    expect(await outcome(refused)).toBe('bad_filter');
    await expect(rig.client.subscribe('s', { x: [0, Number.NaN] })).rejects.toThrow('"x.1" is NaN');
    expect(rig.reconnect().take()).toEqual([]);
  });
});

describe('resuming', () => {
  it('sends the established subscriptions with the cursor, then what was never answered', async () => {
    const rig = connected();
    const [a, b, c] = [await collect(rig), await collect(rig), await collect(rig)];
    rig.socket.say(events([8], [a.id]), events([2], [a.id], { source: 'gone' }));
    rig.socket.say({ op: 'cursor', stream: 's', cursor: cursor({ x: 6, y: 3 }) });
    const update = b.sub.update('y > 1');
    rig.client.subscribe('s', 'z > 1');
    rig.socket.take();
    const base = { op: 'sub', stream: 's', filter: {} };
    expect(rig.reconnect().take()).toEqual([
      { ...base, id: a.id, cursor: cursor({ x: 8, y: 3 }), more: true },
      { ...base, id: b.id, more: true },
      { ...base, id: c.id },
      { ...base, id: expect.any(Number), filter: 'z > 1' },
    ]);
    rig.socket.ok(b);
    expect(await outcome(update)).toBe('pending');
    expect(rig.socket.take()).toEqual([{ ...base, id: b.id, filter: 'y > 1' }]);
    rig.socket.ok(b);
    expect(await outcome(update)).toBe('resolved');
  });

  it.each(['json', 'cbor'])('keeps the fields of a cursor that it does not know, in %s', async (format) => {
    const rig = connected({ format });
    const { sub, id } = await collect(rig);
    const added = { era: 'e', journal: { id: 'j', floor: 1, head: 2 }, later: [2n ** 60n, null] };
    rig.socket.say({ op: 'cursor', stream: 's', cursor: { ...cursor({ x: 0 }), earlier: 1 } });
    rig.socket.say({ op: 'cursor', stream: 's', cursor: { ...cursor({ x: 0 }), ...added } });
    for (const n of range(1, 100)) rig.socket.say(events([n], [id]));
    rig.client.subscribe('s', {}, { cursor: sub.cursor });
    const expected = { ...cursor({ x: 100 }), ...added };
    expect(
      rig
        .reconnect()
        .take()
        .map((request) => request.cursor),
    ).toEqual([expected, expected]);
  });

  it('starts afresh after unsubscribe, reconnect and subscribe', async () => {
    const rig = connected();
    const old = await collect(rig);
    rig.socket.say(events([50], [old.id]));
    const closed = old.sub.close();
    expect(rig.reconnect().take()).toEqual([]);
    await closed;
    const fresh = await collect(rig);
    rig.socket.say(events([1], [old.id, fresh.id]));
    expect(fresh.sub.sent).not.toHaveProperty('cursor');
    expect([old.got, fresh.got, sourcesOf(fresh.sub.cursor)]).toEqual([[50], [1], { x: 1 }]);
  });

  it('gives `since` its own group, and goes on from the last event if cut off before the ok', async () => {
    const rig = connected();
    const live = await collect(rig);
    rig.socket.say(events([9], [live.id]));
    const got = [];
    rig.client.subscribe('s', {}, ({ n }) => got.push(n), { since: '1970-01-01T00:00:01Z' });
    const [{ id, group, since }] = rig.socket.take();
    rig.socket.say(events([1, 2], [id], { group }));
    expect([since, got]).toEqual([1000, [1, 2]]);
    expect(rig.reconnect().take()).toMatchObject([
      { cursor: { sources: { x: 9 } } },
      { id, group, cursor: { floor: 1000, sources: { x: 2 } } },
    ]);
  });

  it('refuses a damaged cursor, one of another stream, and an unreadable time', async () => {
    const rig = connected();
    const text = (await rig.subscribe()).cursor;
    expect(text).toMatch(/^[\w.-]+$/);
    for (const options of [
      { cursor: text.slice(0, -5) },
      { since: 'yesterday' },
      { cursor: text, since: 1 },
    ]) {
      expect(await outcome(rig.client.subscribe('s', {}, options))).toBe('bad_cursor');
    }
    await expect(rig.client.subscribe('t', {}, { cursor: text })).rejects.toThrow('belongs to stream "s"');
  });

  it('keeps the cursor for the others when the subscription that carried it is refused', async () => {
    const rig = connected();
    const [a, b] = [await collect(rig), await collect(rig)];
    rig.socket.say(events([4], [b.id]));
    rig.reconnect().refuse(a, 'forbidden');
    rig.socket.say({ op: 'cursor', stream: 's', cursor: cursor({ x: 90 }) }, events([91], [b.id]));
    rig.clock.advance(300);
    expect(rig.nextDial().accept().take()).toMatchObject([{ id: b.id, cursor: cursor({ x: 4 }) }]);
    expect([a.sub.closed, b.got, rig.errors.map(({ code }) => code)]).toEqual([true, [4], ['forbidden']]);
  });

  it('tries again after a refusal that may pass, and reports a gap for a refused cursor', async () => {
    const rig = connected();
    const sub = await collect(rig);
    rig.reconnect().refuse(sub, 'unavailable');
    rig.clock.advance(300);
    expect(rig.nextDial().accept().take()).toMatchObject([{ cursor: cursor({ x: 0 }) }]);
    rig.socket.refuse(sub, 'bad_cursor');
    rig.clock.advance(300);
    // It names no time, which would be the client's own, and the gap comes once nothing more can be missed.
    expect([rig.nextDial().accept().take(), rig.gaps]).toEqual([[sub.sub.sent], []]);
    rig.socket.ok(sub);
    expect([sub.sub.closed, rig.gaps]).toEqual([false, [{ stream: 's', reason: 'cursor_expired' }]]);
  });
});

describe('iterators', () => {
  it('have a cursor at what was read, and close when the loop is left', async () => {
    const rig = connected();
    const sub = await rig.subscribe();
    rig.socket.say(events([1, 2, 3], [sub.sent.id]));
    expect(sourcesOf(sub.cursor)).toEqual({ x: 0 });
    for await (const entry of sub.entries()) {
      expect([entry.id, sourcesOf(entry.cursor)]).toEqual([`p:${entry.event.n}`, { x: entry.event.n }]);
      if (entry.event.n === 2) break;
    }
    expect([sourcesOf(sub.cursor), rig.socket.take()[0].op]).toEqual([{ x: 2 }, 'unsub']);
  });

  it('end when the client closes', async () => {
    const rig = connected();
    const next = (await rig.subscribe())[Symbol.asyncIterator]().next();
    await rig.client.close();
    expect(await next).toEqual({ done: true, value: undefined });
  });

  it('leave the broker when full, hold nobody up, and come back from their own cursor', async () => {
    const rig = connected();
    const fast = await collect(rig);
    const slow = await rig.subscribe({}, undefined, { buffer: 4 });
    const both = [fast.id, slow.sent.id];
    rig.socket.say(events(range(1, 5), both), events(range(6, 8), both));
    expect(rig.socket.take()).toEqual([{ op: 'unsub', id: slow.sent.id }]);
    expect(rig.reconnect().take()).toMatchObject([{ id: fast.id }]);

    const iterator = slow[Symbol.asyncIterator]();
    const read = (count) => Promise.all(range(1, count).map(async () => (await iterator.next()).value.n));
    expect(await read(4)).toEqual([1, 2, 3, 4]);
    const [{ id, group, cursor: from }] = rig.socket.take();
    expect(from).toEqual(cursor({ x: 5 }));
    rig.socket.say(events([4, 5], [id], { group, source: 'y' }), events([6, 7], [id], { group }));
    expect(rig.gaps).toEqual([]);
    expect([await read(3), fast.got]).toEqual([[5, 6, 7], range(1, 8)]);
  });

  it('can be read when a replay fills them before its ok, and updated while full', async () => {
    const rig = connected();
    const pending = rig.client.subscribe('s', {}, { since: 0, buffer: 2 });
    const [{ id, group }] = rig.socket.take();
    rig.socket.say(events([1, 2, 3], [id], { group }));
    const update = (await pending).update('n > 1');
    const [, resumed] = rig.socket.take();
    expect(resumed).toMatchObject({ filter: {}, cursor: { sources: { x: 3 } } });
    rig.socket.say(events([4], [resumed.id], { group: resumed.group }));
    rig.socket.ok(resumed);
    rig.socket.ok(...rig.socket.take());
    expect(await outcome(update)).toBe('resolved');
  });
});
