/** The wire contract, spoken by clients that use nothing of this project. */

import { once } from 'node:events';
import { Decoder, Encoder } from 'cbor-x';
import { describe, expect, it } from 'vitest';
import { WebSocket } from 'ws';
import { defer, Raw, serve, until } from '../server/harness.js';

const connect = async () => Raw.open((await serve()).url);
const eventMessages = (raw: Raw) => raw.messages.filter(({ op }) => op === 'events');
const changes = (raw: Raw) =>
  eventMessages(raw).flatMap((message) =>
    message.changes.map((change, i) => `${change} ${message.events[i].v}`),
  );

describe('subscribing', () => {
  it('needs no handshake, and sends each event once with the subscriptions that it matched', async () => {
    const raw = await connect();
    raw.ws.send(
      JSON.stringify([
        { op: 'sub', id: 'a', stream: 'quakes', filter: { mag: [4, null] } },
        { op: 'sub', id: 7, stream: 'quakes', filter: 'mag between 5 and 6 or mag > 5.2' },
        {
          op: 'pub',
          id: 'p',
          stream: 'quakes',
          events: [{ mag: 4 }, { mag: 3 }, { mag: 5.5 }, { mag: '9' }],
        },
      ]),
    );
    await until(() => raw.messages.length === 4);
    raw.messages[2].subs[1].sort();
    expect(raw.messages).toEqual([
      { op: 'ok', id: 'a' },
      { op: 'ok', id: 7 },
      { op: 'events', stream: 'quakes', events: [{ mag: 4 }, { mag: 5.5 }], subs: [['a'], [7, 'a']] },
      { op: 'ok', id: 'p' },
    ]);
  });

  it('gives back any id as it was sent', async () => {
    const raw = await connect();
    const ids = ['', 'é"\\\n😀', 0, 9, 10, 999_999_999, 2 ** 30, 2 ** 53 - 1, -1, 1.5, '1', '__proto__'];
    raw.ws.send(JSON.stringify(ids.map((id) => ({ op: 'sub', id, stream: 's' }))));
    raw.ws.send(JSON.stringify({ op: 'pub', stream: 's', events: [{}] }));
    const { subs } = await until(() => eventMessages(raw)[0]);
    expect(new Set(subs[0])).toEqual(new Set(ids));
  });

  it('replaces a filter under the same id, keeps it when the new one is refused, and stops on unsub', async () => {
    const raw = await connect();
    const events = [{ x: 1 }, { x: 2 }];
    const pub = { op: 'pub', stream: 's', events };
    const sub = (filter: unknown) => ({ op: 'sub', id: 'a', stream: 's', filter });
    raw.ws.send(
      JSON.stringify([
        sub({ x: 1 }),
        pub,
        sub({ x: 2 }),
        pub,
        sub({ x: [6, 4] }),
        pub,
        { op: 'unsub', id: 'a' },
        pub,
      ]),
    );
    await raw.ask({ ...pub, events: [] });
    expect(raw.events).toEqual([{ x: 1 }, { x: 2 }, { x: 2 }]);
    expect(await raw.error()).toMatchObject({
      id: 'a',
      code: 'bad_filter',
      message: expect.stringContaining('"x"'),
    });
  });

  it('cuts a large delivery into frames that any WebSocket library takes', async () => {
    const raw = await connect();
    let largest = 0;
    raw.ws.on('message', (data: Buffer) => {
      largest = Math.max(largest, data.length);
    });
    await raw.ask({ op: 'sub', stream: 's' });
    const events = Array.from({ length: 5000 }, (_, n) => ({ n, pad: 'x'.repeat(500) }));
    await raw.ask({ op: 'pub', stream: 's', events });
    expect(raw.events).toEqual(events);
    expect(largest).toBeLessThan(1024 * 1024);
  });
});

describe('values', () => {
  const text = '{"big":12345678901234567891,"tiny":5e-324,"s":"\\u00e9😀","n":[null,{"a":-0.5}]}';

  it('arrive byte for byte over JSON, and as the same values over standard CBOR', async () => {
    const { url } = await serve();
    const raw = await Raw.open(url);
    const ws = new WebSocket(url, 'rangecast.cbor');
    defer(() => ws.terminate());
    const frames: unknown[] = [];
    ws.on('message', (data: Buffer) =>
      frames.push(...[new Decoder({ useRecords: false }).decode(data)].flat()),
    );
    await once(ws, 'open');
    const send = (message: object) => ws.send(new Encoder({ useRecords: false }).encode(message));
    send({ op: 'sub', id: 1, stream: 's' });
    await until(() => frames.length === 1);
    await raw.ask({ op: 'sub', stream: 's' });

    raw.ws.send(`{"op":"pub","stream":"s","events":[${text}]}`);
    await until(() => frames.length === 2 && raw.events.length === 1);
    const event = { big: 12345678901234567891n, tiny: 5e-324, s: 'é😀', n: [null, { a: -0.5 }] };
    expect(raw.text).toContain(text);
    expect(frames[1]).toEqual({ op: 'events', stream: 's', events: [event], subs: [[1]] });

    send({ op: 'pub', stream: 's', events: [event] });
    await until(() => raw.events.length === 2);
    expect(raw.text).toContain('"big":12345678901234567891');
  });

  it('are published even if the client closes without waiting, on a stream that is new to the mesh', async () => {
    const first = await serve();
    const second = await serve({ join: [first.url] });
    const [listener, hasty] = [await Raw.open(first.url), await Raw.open(second.url)];
    await listener.ask({ op: 'sub', stream: 's' });
    hasty.ws.send(JSON.stringify({ op: 'pub', stream: 's', events: [{ n: 1 }] }));
    hasty.ws.close();
    await until(() => listener.events.length > 0);
    expect(listener.events).toEqual([{ n: 1 }]);
  });
});

describe('a bad message', () => {
  const pub = { op: 'pub', stream: 's', events: [{}] };
  it.each([
    [{ op: 'fly' }, 'unknown_op', 'fly'],
    [{}, 'bad_message', '"op"'],
    [{ op: 'sub' }, 'bad_message', '"stream"'],
    [{ op: 'sub', stream: 's', margin: 1 }, 'bad_message', '"track"'],
    [{ op: 'sub', stream: 's', since: 'yesterday' }, 'bad_message', '"since"'],
    [{ op: 'sub', stream: 's', cursor: { v: 2 } }, 'bad_cursor', 'version 2'],
    [{ op: 'sub', stream: 's', cursor: 'x' }, 'bad_cursor', 'cursor'],
    [{ ...pub, events: {} }, 'bad_message', '"events"'],
    [{ ...pub, events: [{}, 5] }, 'bad_event', '1'],
    [{ ...pub, radius: -1 }, 'bad_message', '"radius"'],
    [{ ...pub, ttl: 5 }, 'bad_message', '"key"'],
    [{ ...pub, key: 'v' }, 'bad_key', '"v"'],
    [{ op: 'del', stream: 's', keys: [null] }, 'bad_key', 'Entry 0'],
    [{ op: 'query', stream: 's', nearest: { k: 1 } }, 'bad_query', 'to'],
  ])('%j gets %s, and the connection goes on', async (message, code, cause) => {
    const raw = await connect();
    expect(await raw.ask(message)).toMatchObject({
      op: 'error',
      code,
      message: expect.stringContaining(cause),
    });
    expect(await raw.ask(pub)).toMatchObject({ op: 'ok' });
  });

  it.each(['{"op":', '', Buffer.from([1, 2])])('%j is a bad frame', async (frame) => {
    const raw = await connect();
    raw.ws.send(frame);
    expect(await raw.error()).toMatchObject({ code: 'bad_frame' });
    expect(await raw.ask(pub)).toMatchObject({ op: 'ok' });
  });
});

describe('current values', () => {
  const put = (raw: Raw, events: object[], extra = {}) =>
    raw.ask({ op: 'pub', stream: 's', key: 'v', events, ...extra });

  it('come as a snapshot, then ok, then changes; a new filter sends only the difference', async () => {
    const raw = await connect();
    await put(raw, [
      { v: 'a', x: 1 },
      { v: 'b', x: 5 },
      { v: 'c', x: 9 },
    ]);
    raw.ws.send(JSON.stringify({ op: 'sub', id: 'map', stream: 's', track: true, filter: { x: [0, 6] } }));
    await until(() => raw.messages.at(-1).id === 'map');
    expect(changes(raw)).toEqual(['enter a', 'enter b']);

    raw.messages.length = 0;
    await put(raw, [
      { v: 'a', x: 2 },
      { v: 'c', x: 8 },
      { v: 'd', x: 3 },
      { v: 'd', x: 7 },
    ]);
    raw.ws.send(JSON.stringify({ op: 'sub', id: 'map', stream: 's', track: true, filter: { x: [4, 7.5] } }));
    await until(() => raw.messages.at(-1).id === 'map');
    await raw.ask({ op: 'del', stream: 's', keys: ['b', 'c', 'unknown'] });
    expect(changes(raw)).toEqual(['move a', 'enter d', 'exit d', 'exit a', 'enter d', 'exit b']);
    expect(await raw.ask({ op: 'query', stream: 's' })).toMatchObject({
      op: 'result',
      events: [
        { v: 'a', x: 2 },
        { v: 'd', x: 7 },
      ],
      partial: false,
    });
  });

  it('do not flap at the edge with a margin', async () => {
    const raw = await connect();
    await raw.ask({ op: 'sub', stream: 's', track: true, filter: { x: [0, 10] }, margin: 1 });
    await put(
      raw,
      [10.5, 9.9, 10.1, 9.8, 10.9, 11.1, 10.5].map((x) => ({ v: 'a', x })),
    );
    expect(changes(raw)).toEqual(['enter a', 'move a', 'move a', 'move a', 'exit a']);
  });

  it('expire, and only the fences that held them hear of it', async () => {
    const { url } = await serve();
    const [holder, other, plain] = [await Raw.open(url), await Raw.open(url), await Raw.open(url)];
    await holder.ask({ op: 'sub', stream: 's', track: true, filter: { x: [0, 1] } });
    await other.ask({ op: 'sub', stream: 's', track: true, filter: { x: [2, 3] } });
    await plain.ask({ op: 'sub', stream: 's' });
    await put(holder, [{ v: 'a', x: 1 }], { ttl: 0.05 });
    await until(() => changes(holder).length === 2);
    expect((await other.ask({ op: 'query', stream: 's' })).events).toEqual([]);
    await plain.ask({ op: 'query', stream: 's' });
    expect([changes(holder), changes(other), plain.events]).toEqual([
      ['enter a', 'exit a'],
      [],
      [{ v: 'a', x: 1 }],
    ]);
  });
});
