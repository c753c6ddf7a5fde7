import { expect, it } from 'vitest';
import { Store } from '../../src/store/store.js';
import { classify, record } from '../../src/store/writers.js';
import { forSeeds, range } from '../log/world.js';

const state = (rest) => ({ expires: Number.MAX_SAFE_INTEGER, number: 1, source: 'a', seq: 1, ...rest });
const itemOf = (store: Store, key: string) => store.tables.get('s')?.items.get(key);
const digests = (store: Store) => new Map([...store.buckets].map(([id, { digest }]) => [id, digest]));

it('merges states in any order, with repeats, to the last writer of each key', () =>
  forSeeds(50, ({ clock, int, chance, shuffled }) => {
    const states = range(30).map((i) => {
      const text = chance(0.2) ? undefined : `{"v":${int(1000)}}`;
      return state({ key: `k${int(5)}`, text, version: 1 + int(6), publisher: `p${i}` });
    });
    // Equal versions are settled by the text, so that all brokers choose alike.
    const rank = ({ version, text }) => `${version} ${text ?? ''}`;
    const model = new Map(
      states.toSorted((a, b) => (rank(a) < rank(b) ? -1 : 1)).map((each) => [each.key, each]),
    );
    const stores = range(3).map(() => new Store(clock));
    for (const store of stores) {
      for (const each of shuffled([...states, ...states.slice(0, 10)])) store.merge('s', each.key, each);
      for (const [key, { text, version }] of model)
        expect(itemOf(store, key)).toMatchObject({ text, version });
      expect(store.size).toBe([...model.values()].filter(({ text }) => text).length);
      expect([store.bytes, digests(store)]).toEqual([stores[0].bytes, digests(stores[0])]);
    }
    stores[1].merge('s', states[0].key, state({ text: '{}', version: 9, publisher: 'q' }));
    expect(digests(stores[1])).not.toEqual(digests(stores[0]));
    for (const id of [...stores[0].buckets.keys()]) stores[0].evict(id, () => true);
    expect([stores[0].bytes, stores[0].size]).toEqual([0, 0]);
  }));

it("keeps the last of one publisher's writes whatever their versions, under a version that only rises", () =>
  forSeeds(50, ({ clock, int, shuffled }) => {
    const store = new Store(clock);
    const states = range(6).map((number) =>
      state({ text: `{"n":${number}}`, version: 1 + int(50), publisher: 'p', number }),
    );
    let highest = 0;
    for (const each of shuffled(states)) {
      store.merge('s', 'k', each);
      expect(itemOf(store, 'k').version).toBeGreaterThanOrEqual(Math.max(highest, each.version));
      highest = itemOf(store, 'k').version;
    }
    expect(itemOf(store, 'k').text).toBe('{"n":5}');
  }));

it("tells a value that has overruled a write from that write's expiry", () =>
  forSeeds(1, ({ clock }) => {
    const [a, b] = [new Store(clock), new Store(clock)];
    a.merge('s', 'k', state({ publisher: 'p', text: undefined, version: 21 }));
    b.merge('s', 'k', state({ publisher: 'p', text: '{"n":2}', number: 2, version: 10 }));
    b.merge('s', 'k', state({ publisher: 'p', text: '{"n":1}', version: 20 }));
    expect(digests(a)).not.toEqual(digests(b));
  }));

it('prefers a write to a late copy of one that it followed, and remembers the writers of a loser', () =>
  forSeeds(6, ({ clock, shuffled }) => {
    const store = new Store(clock);
    const states = [
      state({ publisher: 'r', text: '"oldest"', version: 5 }),
      state({ publisher: 'q', text: '"later"', version: 20, earlier: ['p', 1], earlierFrom: [1] }),
      state({ publisher: 'p', text: '"held up"', version: 30 }),
    ];
    for (const value of shuffled(states)) store.merge('s', 'k', { ...value, appliedFrom: 1 });
    const item = itemOf(store, 'k');
    expect([item.text, item.version > 30]).toEqual(['"later"', true]);
    expect(['p', 'q', 'r'].map((publisher) => classify(item, publisher, 1))).toEqual(Array(3).fill('repeat'));
  }));

it("never settles on a write if it knows of its publisher's next", () =>
  forSeeds(4, ({ clock, shuffled }) => {
    const store = new Store(clock);
    const states = [
      state({ publisher: 'p', text: '"p"', version: 20, earlier: ['q', 2] }),
      state({ publisher: 'q', text: '"replaced"', version: 30, earlier: ['p', 1] }),
    ];
    for (const value of shuffled(states)) store.merge('s', 'k', value);
    expect(itemOf(store, 'k').text).toBe('"p"');
  }));

it.each([[[]], [['other']]])(
  'never takes an overtaken write for a repeat later, with %j in between',
  (others) =>
    forSeeds(1, ({ clock }) => {
      const store = new Store(clock);
      const item = store.create(store.table('s'), 'k');
      record(item, 'p', 3, 3);
      for (const publisher of others) record(item, publisher, 1, 1);
      record(item, 'p', 4, 1);
      expect([2, 3].map((number) => classify(item, 'p', number))).toEqual(['overtaken', 'repeat']);
    }),
);

it("remembers a later write of the winner's own publisher, also after another's", () =>
  forSeeds(4, ({ clock, shuffled }) => {
    const store = new Store(clock);
    const states = [
      state({ publisher: 'p', number: 5, text: '"held up"', version: 30, earlier: ['q', 2] }),
      state({ publisher: 'q', text: '"q"', version: 20, earlier: ['p', 15] }),
    ];
    for (const value of shuffled(states)) store.merge('s', 'k', { ...value, appliedFrom: 1 });
    const item = itemOf(store, 'k');
    const kinds = () => [11, 15, 16].map((number) => classify(item, 'p', number));
    expect(kinds()).toEqual(['repeat', 'repeat', 'new']);
    record(item, 'r', 1, 1);
    expect(kinds()).toEqual(['repeat', 'repeat', 'new']);
  }));

it('tells repeats as a list of the nine latest publishers does', () =>
  forSeeds(20, ({ clock, int }) => {
    const store = new Store(clock);
    const item = store.create(store.table('s'), 'k');
    let latest = [];
    for (const number of range(100, 1)) {
      const publisher = `p${int(12)}`;
      record(item, publisher, number, 1);
      latest = [[publisher, number], ...latest.filter(([name]) => name !== publisher)].slice(0, 9);
      for (const name of range(12).map((i) => `p${i}`)) {
        const last = new Map(latest).get(name) ?? 0;
        expect([classify(item, name, last || 1), classify(item, name, last + 1)]).toEqual([
          last ? 'repeat' : 'new',
          'new',
        ]);
      }
    }
  }));

it('pools what two copies of one write know of earlier writers', () =>
  forSeeds(1, ({ clock }) => {
    const store = new Store(clock);
    const write = state({ publisher: 'p', text: '1', version: 9, appliedFrom: 1 });
    store.merge('s', 'k', write);
    store.merge('s', 'k', { ...write, earlier: ['q', 4], earlierFrom: [1] });
    expect(classify(itemOf(store, 'k'), 'q', 4)).toBe('repeat');
  }));
