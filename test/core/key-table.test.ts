import { expect, it } from 'vitest';
import { KeyTable } from '../../src/core/key-table.js';
import { seeded } from '../sim/random.js';

it.each([1, 2, 3])('holds what a Map does while it grows and shrinks (seed %i)', (seed) => {
  const random = seeded(seed);
  const table = new KeyTable(seed);
  const model = new Map();
  const keys = ['', '__proto__', ...Array.from({ length: 6000 }, (_, i) => (i % 2 ? `${i}` : `語${i}`))];
  for (const adding of [0.9, 0.5, 0.01, 0.7]) {
    for (let step = 0; step < 30_000; step++) {
      const key = keys[Math.floor(random() * keys.length)];
      const entry = { key, step };
      if (random() < adding) {
        table.set(entry);
        model.set(key, entry);
      } else {
        table.delete(key);
        model.delete(key);
      }
    }
    const hashes = table.prefetch(keys, 1, keys.length, (found) => found.length);
    expect(keys.slice(1).filter((key, i) => table.get(key, hashes[i]) !== model.get(key))).toEqual([]);
    expect([table.size, table.has('')]).toEqual([model.size, model.has('')]);
    expect([...table.values()].filter((entry) => model.get(entry.key) === entry)).toHaveLength(model.size);
  }
});
