import { expect, it } from 'vitest';
import { Conflator } from '../../src/views/conflator.js';
import { forSeeds, range } from '../log/world.js';

it("sends each key's newest value at most once in a period, with enters and exits in turn, only as there is room", () =>
  forSeeds(20, (world) => {
    const context = world.context();
    const period = world.pick([0, 40, 300]);
    const [truth, shown, sentAt] = [new Map(), new Map(), new Map()];
    const waiting = [];
    const allowance = {
      room: 0,
      wait: (task) => (allowance.room > 0 ? task() : waiting.push(task)),
      sent(bytes) {
        allowance.room -= bytes;
      },
    };
    const grant = (bytes) => {
      allowance.room = bytes;
      for (const task of waiting.splice(0)) task();
    };
    const reasons = new Map();
    const sink = {
      change(_id, change, key, { text }, _cause, reason) {
        const now = context.clock.now();
        expect(allowance.room).toBeGreaterThan(0);
        expect(now - (sentAt.get(key) ?? -Infinity)).toBeGreaterThanOrEqual(period);
        expect([shown.has(key), truth.has(key)]).toEqual([change !== 'enter', change !== 'exit']);
        expect(change === 'exit' ? reason : text).toBe((change === 'exit' ? reasons : truth).get(key));
        sentAt.set(key, now);
        if (change === 'exit') shown.delete(key);
        else shown.set(key, text);
      },
    };
    const conflator = new Conflator(context, 1, period, allowance, sink, (value) => value);
    for (const step of range(600)) {
      const key = `k${world.int(15)}`;
      const change = !truth.has(key) ? 'enter' : world.pick(['move', 'move', 'exit']);
      const text = JSON.stringify({ step });
      reasons.set(key, change === 'exit' ? world.pick(['moved', 'deleted', 'expired']) : undefined);
      if (change === 'exit') truth.delete(key);
      else truth.set(key, text);
      conflator.change(1, change, key, { text }, world.pick([undefined, { seq: step }]), reasons.get(key));
      if (world.chance(0.05)) grant(1 + world.int(300));
      world.clock.run(world.int(10));
      // One change for each key, at most.
      expect(context.memory.used.views).toBeLessThan(15 * 300);
    }
    grant(1e9);
    world.clock.run(2 * period + 100);
    expect([shown, context.memory.used.views]).toEqual([truth, 0]);
  }));
