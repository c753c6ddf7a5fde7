import { describe, expect, it } from 'vitest';
import { MemoryBudget } from '../../src/core/memory-budget.js';
import { defaultBudget } from '../../src/server/memory-limits.js';
import { readSettings } from '../../src/server/settings.js';
import { Uploads } from '../../src/server/uploads.js';
import { http, Raw, serve } from './harness.js';

const [MiB, GiB] = [2 ** 20, 2 ** 30];

describe('the budget', () => {
  it('follows the heap, or the share of the container if that is less', () => {
    expect(defaultBudget(1, { heapBytes: 4 * GiB, memoryBytes: 64 * GiB })).toBe(3 * GiB);
    expect(defaultBudget(1, { heapBytes: 4 * GiB, memoryBytes: GiB })).toBe(GiB / 2);
    expect(defaultBudget(4, { heapBytes: 4 * GiB, memoryBytes: 8 * GiB })).toBe(GiB);
    expect(readSettings({}).limits.memoryBytes).toBe(defaultBudget());
  });

  it('lowers the defaults of other limits, and leaves those that are set', () => {
    const { limits } = readSettings({ limits: { memoryBytes: 400 * MiB, logBytes: GiB } });
    expect(limits).toMatchObject({ valueBytes: 240 * MiB, pendingBytes: 50 * MiB, logBytes: GiB });
    expect(readSettings({ limits: { memoryBytes: 64 * GiB } }).limits.pendingBytes).toBe(64 * MiB);
  });

  it('is in the status and the metrics, by use', async () => {
    const broker = await serve({ limits: { memoryBytes: 256 * MiB } });
    await http(broker, '/streams/s?key=k', { method: 'POST', body: '{"k":1}' });
    const { memory } = JSON.parse((await http(broker, '/status')).text);
    expect([memory.limit, memory.values > 0, memory.views]).toEqual([256 * MiB, true, 0]);
    const { text } = await http(broker, '/metrics');
    expect(text).toContain(`rangecast_memory_bytes{use="values"} ${memory.values}\n`);
  });
});

describe('frames that have partly arrived', () => {
  it('are held past the limit, but for the oldest', () => {
    const memory = new MemoryBudget(GiB);
    const uploads = new Uploads(100, { memory, scheduler: { spent: false } });
    const senders = [0, 1, 2].map(() => ({
      held: false,
      hold(held) {
        this.held = held;
      },
    }));
    const held = () => senders.map((sender) => sender.held);
    for (const sender of senders) uploads.update(sender, 60);
    uploads.update(senders[0], 90);
    expect([held(), memory.used.requests]).toEqual([[false, true, true], 210]);
    uploads.update(senders[0], 0);
    expect(held()).toEqual([false, false, true]);
    uploads.update(senders[1], 0);
    expect([held(), memory.used.requests]).toEqual([[false, false, false], 60]);
  });

  it('all get through a limit that holds less than one', async () => {
    const broker = await serve({ limits: { uploadBytes: MiB / 4 } });
    const clients = await Promise.all([0, 1, 2, 3].map(() => Raw.open(broker.url)));
    const events = [{ pad: 'x'.repeat(900_000) }];
    const answers = await Promise.all(
      clients.map((client) => client.ask({ op: 'pub', stream: 's', events })),
    );
    expect(answers.map(({ op }) => op)).toEqual(['ok', 'ok', 'ok', 'ok']);
    expect(broker.status().memory.requests).toBe(0);
  });
});
