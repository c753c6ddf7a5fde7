import { expect, it } from 'vitest';
import { StreamReader } from '../../src/consume/stream-reader.js';
import { DEFAULT_TIMERS } from '../../src/protocol/limits.js';
import { forSeeds } from '../log/world.js';
import { cursorAt } from '../sim/plain-client.js';
import { VirtualClock } from '../sim/virtual-clock.js';
import { stream } from './stream.js';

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
    detector: { recentlySplit: false },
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

it('does not hold a batch that follows a lost one for a source that waits for it, whatever the clocks say', () =>
  forSeeds(3, (world) => {
    const { addSource, subscribe } = stream(world);
    const [a, b] = [addSource('a'), addSource('b')];
    const cursor = subscribe(5, 7).cursor();
    b.skew = -600_000;
    a.send(a.append([{ x: 1 }], { publisher: 'p', after: [['gone', 1, true]] }));
    b.send(b.append([{ x: 1 }], { publisher: 'q', after: [['a', 1]] }));
    const resumed = subscribe(0, 4, cursor);
    world.clock.run(3000);
    expect(resumed.got).toHaveLength(2);
  }));
