import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Bundler } from '../../../src/nats/bridge/bundle.js';

const arrival = fc.record({
  value: fc.string({ unit: 'binary' }),
  pad: fc.oneof({ weight: 30, arbitrary: fc.constant(0) }, fc.integer({ min: 32_700, max: 32_800 })),
  subject: fc.constantFrom('a', 'b.é'),
  relayed: fc.integer({ min: 0, max: 200 }).map((n) => n === 100),
  kept: fc.boolean(),
});

it('gives back each event with its own subject, origin and message, in order and in small bundles', () => {
  fc.assert(
    fc.property(fc.array(arrival, { maxLength: 300, size: 'max' }), (arrivals) => {
      const given = arrivals.map(({ value, pad, subject, relayed, kept }, n) => ({
        text: JSON.stringify({ value, pad: 'x'.repeat(pad) }),
        subject,
        relayed,
        message: kept ? { n, data: new Uint8Array() } : undefined,
      }));
      const bundles = [];
      const bundler = new Bundler((bundle) => bundles.push(bundle));
      for (const each of given) bundler.add(Buffer.from(each.text), each.subject, each.relayed, each.message);
      bundler.seal();
      expect(bundler.bytes).toBe(0);
      for (const { count, json } of bundles)
        expect(count === 1 || (count <= 128 && json.length <= 32_768)).toBe(true);
      const singles = bundles.flatMap((bundle) => bundle.split());
      expect(
        singles.map(({ json, subjects, relayed, messages }) => ({
          text: json.toString(),
          subject: subjects,
          relayed,
          message: messages[0],
        })),
      ).toEqual(given);
    }),
    { seed: 1, numRuns: 20 },
  );
});
