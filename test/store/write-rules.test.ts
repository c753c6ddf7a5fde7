/** `order`, `merge` and deletion by filter. */

import { expect, it } from 'vitest';
import { mergePatch } from '../../src/match/merge-patch.js';
import { depots, tenant } from '../fences/depots.js';
import { forSeeds, range } from '../log/world.js';
import { plain } from '../sim/plain-client.js';
import { seeded } from '../sim/random.js';

const isObject = (value) => typeof value === 'object' && value !== null && !Array.isArray(value);
function patched(target, patch) {
  if (!isObject(patch)) return patch;
  const merged = Object.entries({ ...(isObject(target) && target), ...patch }).filter(
    ([name]) => patch[name] !== null,
  );
  return Object.fromEntries(
    merged.map(([name, value]) => [name, name in patch ? patched(target?.[name], patch[name]) : value]),
  );
}

it('merges as RFC 7396 says, and keeps every digit', async () => {
  await forSeeds(200, ({ int, pick }) => {
    const objectOf = (depth) =>
      Object.fromEntries(
        range(int(4)).map(() => [
          pick(['a', 'b', 'é"']),
          depth > 0 && int(2) ? objectOf(depth - 1) : pick([1, null, 'x', [null]]),
        ]),
      );
    const [target, patch] = [objectOf(3), objectOf(3)];
    expect(
      JSON.parse(mergePatch(JSON.stringify(target, null, int(2)), JSON.stringify(patch, null, int(2)))),
    ).toEqual(patched(target, patch));
  });
  expect(mergePatch('{"n":12345678901234567891,"a":1}', '{"\\u0061":2.50}')).toBe(
    '{"n":12345678901234567891,"\\u0061":2.50}',
  );
});

it('gives values, views, copies and subscribers what a model does, for late events, patches and deletions', async () => {
  const { cluster, members, must } = await depots();
  const [writer, reader] = members.map((member) => plain(member));
  reader.send({ op: 'sub', id: 'plain' }, { op: 'sub', id: 'view', track: true });
  await cluster.run(500);
  const random = seeded(5);
  const int = (below) => Math.floor(random() * below);
  const [values, sent, shown] = [new Map(), [], []];
  for (const step of range(150)) {
    const [merge, order] = [int(2) === 0, int(3) > 0 ? 't' : undefined];
    const events = range(1 + int(6)).map(() => ({
      id: int(5),
      [['a', 'b'][int(2)]]: int(4) === 0 ? null : step,
      ...((!merge || int(2)) && { t: step + int(30) }),
    }));
    writer.send({ op: 'pub', key: 'id', events, merge, order });
    for (const event of events) {
      const value = merge ? patched(values.get(event.id), event) : event;
      sent.push(value);
      if (order && event.t < values.get(event.id)?.t) continue;
      values.set(event.id, value);
      shown.push(value);
    }
    if (int(10) === 0) {
      const id = int(5);
      writer.send({ op: 'del', keys: [id] });
      if (values.has(id)) shown.push(values.get(id));
      values.delete(id);
    }
    await cluster.run(int(3), 1);
  }
  await cluster.run(1000);
  const byKey = (events) => range(5).map((key) => events.filter(({ id }) => id === key));
  const got = (id) =>
    reader
      .of('events')
      .filter(({ subs }) => subs[0][0] === id)
      .flatMap(({ events }) => events);
  expect([writer.got, reader.of('gap'), sent.length > shown.length + 50]).toEqual([[], [], true]);
  expect([byKey(got('plain')), byKey(got('view'))]).toEqual([byKey(sent), byKey(shown)]);
  for (const member of members.slice(1)) cluster.crash(member);
  await cluster.run(3000);
  expect(byKey((await must({ op: 'query' })).events)).toEqual(byKey([...values.values()]));
});

it('orders by ISO 8601 times in any zone, and refuses what it cannot order or hold', async () => {
  const { put, ask, must, askAs } = await depots(1, { limits: { eventBytes: 200 } });
  await put({ t: '2026-01-05T10:00:00Z', n: 1, tenant: 'acme' }, { order: 't' });
  await put({ t: '2026-01-05T10:30:00+01:00', n: 2 }, { order: 't' });
  const codeOf = async (event, fields, as = ask) =>
    (await as({ op: 'pub', key: 'id', events: [{ id: 'k', ...event }], ...fields })).code;
  expect([
    await codeOf({}, { order: 't' }),
    await codeOf({ t: 'noon' }, { order: 't', merge: true }),
    await codeOf({}, { key: undefined, merge: true }),
    await codeOf({ pad: 'x'.repeat(170) }, { merge: true }),
    await codeOf({ tenant: 'other' }, { merge: true }, askAs(tenant('acme'))),
    await codeOf({ battery: 1 }, { merge: true }, askAs(tenant('other'))),
    await codeOf({ battery: 2 }, { merge: true }, askAs(tenant('acme'))),
  ]).toEqual(['bad_event', 'bad_event', 'bad_message', 'too_large', 'forbidden', 'forbidden', undefined]);
  expect((await must({ op: 'query' })).events).toMatchObject([{ n: 1, battery: 2 }]);
});

it("deletes by filter, in order with the connection's writes and within its token's filter", async () => {
  const { members, cluster, must } = await depots(3, { limits: { queryResults: 7 } });
  await must({
    op: 'pub',
    key: 'id',
    events: range(40).map((id) => ({ id, tenant: ['acme', 'other'][id % 2] })),
  });
  const client = plain(members[1], tenant('acme'));
  const put = (id) => ({ op: 'pub', key: 'id', events: [{ id, tenant: 'acme' }] });
  client.send(put(100), { op: 'del', id: 1, filter: { id: [10, null] } }, put(12), {
    op: 'del',
    id: 2,
    filter: '',
  });
  await cluster.run(2000);
  expect(client.got).toMatchObject([
    { op: 'ok', id: 1, count: 16 },
    { id: 2, code: 'bad_message' },
  ]);
  expect((await must({ op: 'query', count: true })).count).toBe(26);
});
