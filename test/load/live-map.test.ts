import { describe, expect, it } from 'vitest';
import { MapClients } from '../../bench/live-map/clients.js';
import { MapOracle } from '../../bench/live-map/oracle.js';
import { LiveMap } from '../../bench/live-map/workload.js';
import { defer, serve } from '../server/harness.js';

describe('the live map', () => {
  it.each([
    ['plain', false, 0],
    ['keyed', true, 0],
    ['keyed, with pans', true, 2],
  ])('passes its oracle on two brokers: %s', async (stream, keyed, pans) => {
    const first = await serve();
    const brokers = [first, await serve({ join: first.url })];
    const map = new LiveMap({ vehicles: 2000, viewports: 60, batch: 100 }, 1);
    const urls = brokers.map(({ url }) => url);
    const clients = await MapClients.open({ urls, stream, keyed, viewports: map.viewports, connections: 4 });
    defer(() => clients.close());
    for (let lap = 0; lap < 3; lap++) await clients.prepare(map.nextLap(pans))();
    const counters = brokers.map((broker) => broker.status().counters);
    expect(counters.map(({ published }) => published)).toEqual([3000, 3000]);
    expect(clients.oracle.deliveries).toBeGreaterThan(300);
  });
});

describe('its oracle', () => {
  const at = (id, lon, t) => ({ id, lon, lat: 0, speed: 0, t });
  const box = (west) => ({ lon: [west, west + 10], lat: [-1, 1] });
  const [a, b, far] = [at(0, 1, 0), at(1, 9, 1), at(2, 12, 2)];
  const [aMoved, bLeft, farMoved] = [at(0, 2, 3), at(1, 11, 4), at(2, 13, 5)];

  /** Plays laps of one viewport and one publisher, and says whether the last has settled. */
  function settles(tracking, ...laps) {
    const oracle = new MapOracle(1, tracking);
    for (const { events, places = [box(0)], got } of laps) {
      oracle.begin({ events, batches: [{ events, pans: [] }], places: [places] }, () => 0);
      for (const [event, change] of got) oracle.record(0, event, change);
    }
    return oracle.unsettled === 0;
  }
  const plain = (...events) => settles(false, { events: [a, b, far], got: events.map((event) => [event]) });
  const tracked = (places, ...got) =>
    settles(
      true,
      { events: [a, b, far], got: [a, b].map((event) => [event, 'enter']) },
      { events: [aMoved, bLeft, farMoved], places, got },
    );

  it('takes plain events only if they are all there, inside, unchanged, once and in order', () => {
    expect([plain(a, b), plain(a), plain(b)]).toEqual([true, false, false]);
    expect(() => plain(a, b, far)).toThrow('from outside');
    expect(() => plain({ ...a, lon: 2 })).toThrow('not current');
    expect(() => plain(a, a)).toThrow('a repeat');
    expect(() => plain(b, a)).toThrow('out of order');
  });

  it('takes exactly the changes of a view that stands still', () => {
    const still = (...got) => tracked([box(0)], ...got);
    const [move, exit] = [
      [aMoved, 'move'],
      [bLeft, 'exit'],
    ];
    expect([still(move, exit), still(move), still(exit)]).toEqual([true, false, false]);
    expect(() => still(move, move)).toThrow('a repeat');
    expect(() => still([aMoved, 'enter'])).toThrow('out of turn');
    expect(() => still([aMoved, 'exit'])).toThrow('an exit from inside');
  });

  it('lets a pan show an earlier value, but not end with one', () => {
    const panned = (...got) => tracked([box(0), box(5)], [a, 'exit'], [bLeft, 'move'], ...got);
    expect(panned([far, 'enter'], [farMoved, 'move'])).toBe(true);
    expect(panned([farMoved, 'enter'])).toBe(true);
    expect([panned([far, 'enter']), panned()]).toEqual([false, false]);
    expect(() => panned([farMoved, 'enter'], [far, 'move'])).toThrow('out of order');
  });
});
