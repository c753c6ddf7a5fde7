/** A key with several writers, or a long history, keeps its order. */

import { expect, it } from 'vitest';
import { StreamReader } from '../../src/consume/stream-reader.js';
import type { Journal } from '../../src/log/journal.js';
import { makeBatch } from '../../src/log/record-batch.js';
import { EventBlock } from '../../src/match/event-block.js';
import { keyOf, plain, WIDE_CHAIN } from '../sim/plain-client.js';
import { scene, upTo } from '../sim/scene.js';

const KEYED = { key: 'k' };

it("does not repeat a write after another publisher's when a round is tried again", async () => {
  const { cluster, members } = await scene(WIDE_CHAIN);
  const [near, far] = [keyOf(members[0]), keyOf(members[2])];
  const [p, q, reader] = upTo(3).map(() => plain(members[0]));
  reader.send({ op: 'sub', id: 1, filter: { k: near } });
  p.put(0, [{ k: near, v: 'first' }, { k: far }]);
  await cluster.run(1000);
  p.put(1, [{ k: near, v: 'p' }, { k: far }]);
  q.put(1, [{ k: near, v: 'q' }]);
  cluster.network.dropConnections(members[1].host, members[2].host);
  await cluster.run(10_000, 250);
  expect(reader.events().map(({ v }) => v)).toEqual(['first', 'p', 'q']);
});

it.each(['move', 'exit'])('does not let a thawed broker undo a later %s', async (change) => {
  const { cluster, members, connect } = await scene(WIDE_CHAIN);
  const k = keyOf(members[2]);
  const [p, q] = [connect(members[0]).client, connect(members[2]).client];
  const seen: string[] = [];
  await cluster.outcome(q.track('s', {}, { onChange: (change) => seen.push(change) }));
  await cluster.outcome(p.publish('s', { k, v: 1 }, KEYED));
  members[0].host.pause(9000);
  await cluster.outcome(p.publish('s', { k, v: 2 }, KEYED));
  await cluster.outcome(change === 'exit' ? q.delete('s', k) : q.publish('s', { k, v: 3 }, KEYED));
  await cluster.run(30_000, 250);
  const { events } = await cluster.outcome(q.query('s'));
  expect([seen, events]).toEqual([['enter', 'move', change], change === 'exit' ? [] : [{ k, v: 3 }]]);
});

it('does not deadlock when two sources each wait for an event that the other has skipped', async () => {
  const { cluster, members } = await scene(1);
  const { context, services } = members[0].broker;
  const delivered: string[] = [];
  const deliver = (source: string) => void delivered.push(source);
  const sink = { active: true, congested: false, wanted: () => undefined, deliver, gap() {}, replayed() {} };
  const reader = new StreamReader(context, services, 's', sink);
  for (const [source, other] of ['ab', 'ba']) {
    const draft = { events: EventBlock.fromTexts(['{}']), publisher: source, first: 1, after: [[other, 1]] };
    reader.offer(source, { from: 0, to: 2, batch: makeBatch(draft, cluster.clock.now(), 2) }, undefined);
  }
  await cluster.run(100);
  expect(delivered.sort()).toEqual(['a', 'b']);
});

/** It gives one entry at a time, so a long source lags far behind a short one. */
function slowJournal(): Journal {
  const entries = [];
  return {
    writable: true,
    unwritableReason: '',
    append: async (_stream, source, entry) => void entries.push({ source, ...entry }),
    read: async (_stream, source, after) =>
      entries.filter((entry) => entry.source === source && entry.to > after).slice(0, 1),
    sources: async () => [...new Set(entries.map(({ source }) => source))],
    inspect: async () => ({ id: 'journal', first: 1, last: entries.length, keptSince: 0 }),
    head: async (_stream, source) => entries.findLast((entry) => entry.source === source)?.to,
    announce() {},
    onAnnounce() {},
    fileCapacity: Infinity,
    async putFile() {},
    listFiles: async () => ({ files: [] }),
  };
}

it.each([
  ['a key, after minutes', KEYED, 130_000],
  ['a key, after its source is forgotten', KEYED, 300_000],
  ['a publisher, after its source is forgotten', {}, 300_000],
])('replays from the journal in order %s', async (_name, how, pause) => {
  const settings = { journal: slowJournal(), timers: { sourceMemory: 150_000 } };
  const { cluster, members, listen, speak } = await scene(1, settings);
  const since = cluster.clock.now();
  const live = await listen(members[0]);
  const { say } = speak(members[0]);
  for (const n of upTo(20)) await say([n], { k: 'van' }, how);
  await cluster.run(pause, 1000);
  await say([20], { k: 'van' }, how);
  const late = await listen(members[0], undefined, { since });
  await cluster.run(3000);
  for (const { got, gaps } of [live, late]) expect({ got, gaps }).toEqual({ got: upTo(21), gaps: [] });
});
