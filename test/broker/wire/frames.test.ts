import { decode } from 'cbor-x';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Broker } from '../../../src/broker/broker.js';
import { encodeCbor } from '../../../src/protocol/cbor.js';
import { seeded } from '../../sim/random.js';
import { VirtualClock } from '../../sim/virtual-clock.js';

const ids = fc.uniqueArray(fc.oneof(fc.integer(), fc.string({ unit: 'grapheme', minLength: 1 })), {
  minLength: 1,
  maxLength: 6,
});
const pad = fc.tuple(fc.string({ unit: 'binary', maxLength: 24 }), fc.constantFrom(1, 1, 1, 900));
const events = fc.array(fc.record({ n: fc.nat(5), pad: pad.map(([text, times]) => text.repeat(times)) }), {
  maxLength: 40,
  size: 'max',
});

function lone() {
  const clock = new VirtualClock();
  const dial = () => expect.unreachable();
  const broker = new Broker({ id: 'a', url: 'ws://a', join: [], clock, random: seeded(1), dial });
  broker.start();
  clock.run(1000);
  return (format: 'json' | 'cbor') => {
    const got: unknown[] = [];
    const send = (frame: Buffer) => {
      for (const message of [format === 'json' ? JSON.parse(String(frame)) : decode(frame)].flat())
        if (message.op === 'events')
          for (const [i, event] of message.events.entries()) got.push([event, new Set(message.subs[i])]);
    };
    const session = broker.acceptClient({ send, close() {}, pause() {}, resume() {}, buffered: 0 }, format);
    const say = (message: object) => {
      session.frame(
        Buffer.from(format === 'json' ? JSON.stringify(message) : encodeCbor(message)),
        format === 'cbor',
      );
      clock.run(10);
    };
    return { got, say };
  };
}

it('writes frames that standard decoders read, with each event and all the ids that it matched', () => {
  const property = fc.property(ids, events, (ids, events) => {
    const connect = lone();
    const clients = [connect('json'), connect('cbor'), connect('json')];
    clients[2].say({ op: 'hello' });
    for (const { say } of clients)
      for (const [low, id] of ids.entries()) say({ op: 'sub', id, stream: 's', filter: { n: [low, 4] } });
    clients[0].say([events, events].map((events) => ({ op: 'pub', stream: 's', events })));
    const expected = [...events, ...events]
      .filter(({ n }) => n <= 4)
      .map((event) => [{ ...event }, new Set(ids.slice(0, event.n + 1))]);
    for (const { got } of clients) expect(got).toEqual(expected);
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});

it('deals out a run with more hits than one turn takes', () => {
  const { got, say } = lone()('json');
  const all = Array.from({ length: 300 }, (_, id) => id);
  say(all.map((id) => ({ op: 'sub', id, stream: 's' })));
  say({ op: 'pub', stream: 's', events: all.map((n) => ({ n })) });
  expect(got.map((entry) => JSON.stringify(entry, (_, v) => (v instanceof Set ? v.size : v)))).toEqual(
    all.map((n) => `[{"n":${n}},300]`),
  );
});
