import { expect, it } from 'vitest';
import { extentOf, splitBlock } from '../../src/log/block-bytes.js';
import { decodeBatch, encodeBatch, encodeWithoutPrevious, pruneBatch } from '../../src/log/record-batch.js';
import { batchOf, blockOf, eventsOf, forSeeds, numbered, range } from './world.js';

it('keeps each row whole, under its sequence number, however often a batch is pruned and encoded', () =>
  forSeeds(100, ({ int, chance }) => {
    const base = 1 + int(1000);
    let rows = range(1 + int(20)).map((i) => ({
      event: { text: 'é🙂x'.repeat(int(9)), i },
      seq: base + i,
      key: `k${i}`,
      version: int(1e15),
      number: int(99),
      previous: { was: i },
    }));
    const column = (name) => rows.map((row) => row[name]);
    const columns = () => ({ keys: column('key'), versions: column('version'), numbers: column('number') });
    const after = chance(0.5) ? [['other', 7]] : undefined;
    const keyed = { attribute: 'k', ...columns(), previous: blockOf(column('previous')) };
    let batch = batchOf(column('event'), 5, base, { after, keyed, radius: 3 });
    while (rows.length > 0) {
      const kept = range(rows.length).filter(() => chance(0.7));
      rows = kept.map((row) => rows[row]);
      batch = pruneBatch(batch, kept);
      expect(batch === undefined).toBe(rows.length === 0 && after === undefined);
      if (batch === undefined) return;
      if (chance(0.5)) batch = decodeBatch(Buffer.from(encodeBatch(batch)));
      expect(numbered(batch)).toEqual(rows.map(({ event, seq }) => ({ ...event, seq })));
      expect(batch).toMatchObject({ time: 5, radius: 3, after, keyed: columns() });
      expect(eventsOf(batch.keyed.previous)).toEqual(column('previous'));
    }
  }));

it('splits a block into parts that fit, or hold one event, and loses none', () =>
  forSeeds(50, ({ int }) => {
    const events = range(1 + int(30)).map((i) => ({ i, pad: 'x'.repeat(int(80)) }));
    const limit = 20 + int(300);
    const parts = splitBlock(blockOf(events), limit);
    expect(parts.flatMap(eventsOf)).toEqual(events);
    expect(parts.filter((part) => part.count > 1 && extentOf(part) > limit)).toEqual([]);
  }));

it('cuts the old values off a keyed batch, whatever their size', () => {
  for (const count of [1, 2, 3, 31, 32, 8192]) {
    for (const length of count > 32 ? [0] : [0, 15, 16, 247, 248, 65_527, 65_528]) {
      const [events, previous] = [
        range(count).map((k) => ({ k })),
        range(count).map(() => ({ v: 'x'.repeat(length) })),
      ];
      const columns = {
        attribute: 'k',
        keys: range(count).map(String),
        versions: range(count),
        numbers: range(count),
      };
      const whole = batchOf(events, 1, 1, { keyed: { ...columns, previous: blockOf(previous) } });
      const without = batchOf(events, 1, 1, { keyed: columns });
      expect(Buffer.compare(encodeWithoutPrevious(whole), encodeBatch(without))).toBe(0);
    }
  }
});
