import { expect, it } from 'vitest';
import { StreamReader } from '../../src/consume/stream-reader.js';
import { DEFAULT_TIMERS } from '../../src/protocol/limits.js';
import { cursorAt } from '../sim/plain-client.js';
import { VirtualClock } from '../sim/virtual-clock.js';

it('does not join the live reader past events that a silent source has stored since the replay gave it up', () => {
  const clock = new VirtualClock();
  const info = { id: 'a', stream: 's', revision: 0, heardAt: clock.now() - DEFAULT_TIMERS.replayWindow };
  let stored = 1;
  const fetch = ({ after }, done) => {
    const segments = after < stored ? [{ from: after, to: stored }] : [];
    clock.soon(() => done({ segments, head: stored, final: segments.length === 0 }));
  };
  const upstream = {
    directory: { of: () => [info], find: () => info, isLive: () => false, knownSince: 0 },
    trees: { positionOf: () => 0, isFlowing: () => false },
    replay: { fetch },
  };
  const sink = { active: true, wanted() {}, replayed() {} };
  const context = { clock, timers: DEFAULT_TIMERS };
  const readToEnd = (reader: StreamReader) => {
    reader.pump();
    clock.run(1000);
    return reader;
  };
  const open = (from?) =>
    readToEnd(new StreamReader(context as never, upstream as never, 's', sink as never, from));

  const replay = open(cursorAt(0));
  stored = 2;
  const live = open();
  expect(live.isLevelWith(replay)).toBe(false);
  expect(readToEnd(replay).positions().sources).toEqual({ a: 2 });
  expect(live.isLevelWith(replay)).toBe(true);
});
