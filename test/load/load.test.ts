import { describe, expect, it } from 'vitest';
import { fleetWorkload, symbolWorkload } from '../../bench/workloads.js';
import { type Deliver, LoadGenerator, type LoadTarget } from '../../src/load/load.js';
import { type LoadEvent, type LoadFilter, uniformWorkload, type Workload } from '../../src/load/workload.js';

const holds = (filter: LoadFilter, event: LoadEvent) =>
  Object.entries(filter).every(([name, wanted]) =>
    typeof wanted === 'string'
      ? event[name] === wanted
      : Number(event[name]) >= wanted[0] && Number(event[name]) <= (wanted[1] ?? Infinity),
  );

/** Delivers by brute force. `copies` says how often the delivery with a given number is made. */
async function loadOf(workload: Workload, copies = (_delivery: number) => 1) {
  let deliver: Deliver;
  const made = { deliveries: 0 };
  const target: LoadTarget = {
    async subscribe(_filters, handler) {
      deliver = handler;
    },
    prepare: (events) => (from, to) => {
      for (const event of events.slice(from, to)) {
        workload.filters.forEach((filter, place) => {
          if (holds(filter, event)) for (let n = copies(made.deliveries++); n > 0; n--) deliver(place, event);
        });
      }
    },
    async flush() {},
    async close() {},
  };
  const load = new LoadGenerator(target, workload);
  await load.subscribe();
  return { load, made };
}

const SIZE = { subscriptions: 100, events: 700 };

describe('the load generator', () => {
  it.each([
    ['one attribute', uniformWorkload(1, SIZE)],
    ['five attributes', uniformWorkload(5, SIZE)],
    ['symbols', symbolWorkload(SIZE)],
    ['open ranges', fleetWorkload({ ...SIZE, scale: 40 })],
  ])('expects what brute force gives, round after round, on %s', async (_name, workload) => {
    const { load, made } = await loadOf(workload);
    const outcomes = [await load.run({ events: 1000 }), await load.run({ events: 1000 })];
    expect(made.deliveries).toBeGreaterThan(100);
    expect(outcomes[0].deliveries + outcomes[1].deliveries).toBe(made.deliveries);
  });

  it.each([
    ['lost', 0],
    ['repeated', 2],
  ])('fails on one %s delivery', async (_name, copies) => {
    const { load } = await loadOf(uniformWorkload(2, SIZE), (delivery) => (delivery === 5 ? copies : 1));
    await expect(load.run({ events: 700 })).rejects.toThrow(/deliveries were unwanted, repeated/);
  });
});
