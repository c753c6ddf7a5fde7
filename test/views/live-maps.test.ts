/** What a live map asks for beyond a filter: conflate, fields, cells, reasons and warnings. */

import { describe, expect, it } from 'vitest';
import { confinedTo, plain } from '../sim/plain-client.js';
import { scene, upTo } from '../sim/scene.js';

const changesOf = (client) =>
  client
    .of('events')
    .flatMap(({ changes, keys, reasons, subs }) =>
      changes.map((change, i) => [change, keys[i], reasons?.[i], ...subs[i]].filter(Boolean).join(' ')),
    );

describe('conflate', () => {
  /** 1,000 vehicles report five times a second, which is more than twice what the viewer's line carries. */
  async function overSlowLine(options) {
    const { cluster, members, connect } = await scene(1, {}, { bytesPerSecond: 250_000 });
    const writer = plain(members[0]);
    const { client } = connect(members[0]);
    const view = await cluster.outcome(client.track('s', {}, options));
    const [ages, trips] = [[], []];
    let most = 0;
    for (const tick of upTo(100)) {
      const t = cluster.clock.now();
      writer.put(
        tick,
        upTo(1000).map((k) => ({ k, t, pad: 'x'.repeat(80) })),
      );
      if (tick % 20 === 10)
        client.query('s', {}, { count: true }).then(
          () => trips.push(cluster.clock.now() - t),
          () => {},
        );
      await cluster.run(200, 50);
      ages.push(Math.max(...view.snapshot().map((value) => cluster.clock.now() - value.t)));
      const { queues, views } = members[0].broker.status().memory;
      most = Math.max(most, queues + views);
    }
    return { ages: ages.slice(5), trips, most, size: view.size };
  }

  it('keeps a view fresh on a slow line, in bounded memory, and other requests prompt', async () => {
    const { ages, trips, most, size } = await overSlowLine({ conflate: 100 });
    expect(Math.max(...ages)).toBeLessThan(2000);
    expect([trips.length, Math.max(...trips) < 500, most < 2 ** 20, size]).toEqual([5, true, true, 1000]);
    expect((await overSlowLine({})).ages.at(-1)).toBeGreaterThan(8000);
  });

  it('answers after the snapshot, keeps the order of answers, and can be changed or dropped by a new `sub`', async () => {
    const { cluster, members } = await scene(1);
    const [writer, viewer] = [plain(members[0]), plain(members[0])];
    const put = (x) => writer.put(x, [{ k: 'a', x }]);
    put(1);
    viewer.send({ op: 'sub', id: 1, track: true, conflate: 1000 });
    await cluster.run(10);
    expect(viewer.got.map(({ op }) => op)).toEqual(['events', 'ok']);
    put(2);
    put(3);
    await cluster.run(500);
    viewer.send(
      { op: 'sub', id: 1, track: true, conflate: 1000, filter: { x: [9, 9] } },
      { op: 'sub', id: 1, conflate: 5 },
    );
    await cluster.run(10);
    expect(viewer.got.slice(2).map(({ op }) => op)).toEqual(['ok', 'error']);
    viewer.send({ op: 'sub', id: 1, track: true });
    await cluster.run(10);
    put(4);
    put(5);
    await cluster.run(10);
    expect(changesOf(viewer)).toEqual(['enter a 1', 'exit a filter 1', 'enter a 1', 'move a 1', 'move a 1']);
  });

  it('takes up again on another broker with no gap', async () => {
    const { cluster, members, connect, speak } = await scene(3);
    const gaps = [];
    const { client } = connect(members[0], { onGap: (gap) => gaps.push(gap) });
    const { say, client: writer } = speak(members[2]);
    await say([1, 2], {}, { key: 'n' });
    const view = await cluster.outcome(client.track('s', {}, { conflate: 100, fields: ['v'] }));
    cluster.drain(members[0]);
    await cluster.outcome(writer.delete('s', 1));
    await say([2, 3], { v: 7 }, { key: 'n' });
    await cluster.run(5000);
    expect([Object.fromEntries(view), gaps]).toEqual([{ 2: { v: 7 }, 3: { v: 7 } }, []]);
  });
});

describe('fields', () => {
  it('cut what each subscription, view and query is sent, while the filter sees everything', async () => {
    const { cluster, members } = await scene(2);
    const [writer, reader] = members.map((member) => plain(member));
    const filter = { speed: [50, null] };
    reader.send(
      { op: 'sub', id: 'lon', filter, fields: ['lon'] },
      { op: 'sub', id: 'nested', filter, fields: ['at.depot'] },
      { op: 'sub', id: 'whole', filter },
      { op: 'sub', id: 'view', filter, fields: ['lon', 'none'], track: true },
    );
    await cluster.run(500);
    const van = { k: 'a', lon: 1, speed: 60, at: { depot: 4, bay: 2 } };
    writer.put(1, [van, { k: 'b', lon: 2, speed: 5 }]);
    await cluster.run(500);
    reader.send({ op: 'query', id: 'q', filter, fields: ['k'] });
    await cluster.run(500);
    expect(Object.fromEntries(reader.of('events').map(({ subs, events }) => [String(subs), events]))).toEqual(
      {
        lon: [{ lon: 1 }],
        nested: [{ at: { depot: 4 } }],
        whole: [van],
        view: [{ lon: 1 }],
      },
    );
    expect(reader.of('result')[0].events).toEqual([{ k: 'a' }]);
  });

  it('stay as they were if the `sub` that changes them is refused', async () => {
    const { cluster, members } = await scene(1, { limits: { trackedKeys: 2 } });
    const [writer, viewer] = [plain(members[0]), plain(members[0])];
    writer.put(
      1,
      upTo(3).map((k) => ({ k, a: 1, b: 1 })),
    );
    for (const request of [{ filter: { k: 0 }, fields: ['a'] }, { fields: ['b'] }]) {
      viewer.send({ op: 'sub', id: 1, track: true, ...request });
      await cluster.run(500);
    }
    writer.put(2, [{ k: 0, a: 2, b: 2 }]);
    await cluster.run(500);
    expect([viewer.of('error').length, viewer.events()]).toEqual([1, [{ a: 1 }, { a: 2 }]]);
  });

  it('lose and repeat no keyed event through a resume, though the key is left out', async () => {
    const { cluster, members, connect, speak } = await scene(3);
    const got = [];
    const { client } = connect(members[0]);
    await cluster.outcome(client.subscribe('s', {}, ({ v, n }) => got.push([v, n]), { fields: ['v'] }));
    const { client: writer } = speak(members[2]);
    for (const round of upTo(3)) {
      if (round === 1) cluster.drain(members[0]);
      await cluster.outcome(
        writer.publish(
          's',
          upTo(20).map((n) => ({ n, v: 20 * round + n })),
          { key: 'n' },
        ),
      );
    }
    await cluster.run(5000);
    expect(got.sort(([a], [b]) => a - b)).toEqual(upTo(60).map((v) => [v, undefined]));
  });
});

describe('a tracked aggregate', () => {
  const vans = upTo(300).map((k) => ({ k, lon: k % 7, lat: k % 5, tenant: k % 2 }));
  const counts = (view) => Object.fromEntries([...view].map(([key, { count }]) => [key, count]));

  it('keeps cells live, and follows a new filter and new widths', async () => {
    const { cluster, members, connect } = await scene(3);
    const writer = plain(members[2]);
    writer.put(1, vans);
    await cluster.run(500);
    const exits = [];
    const onChange = (change, _row, key, reason) => change === 'exit' && exits.push(`${key} ${reason}`);
    const { client } = connect(members[0]);
    const view = await cluster.outcome(client.track('s', {}, { aggregate: { by: { lon: 3 } }, onChange }));
    expect(counts(view)).toEqual({ '[0]': 129, '[3]': 129, '[6]': 42 });
    writer.put(
      2,
      vans.filter(({ lon }) => lon === 6).map((van) => ({ ...van, lon: 0 })),
    );
    await cluster.run(1500);
    expect([counts(view), exits]).toEqual([{ '[0]': 171, '[3]': 129 }, ['[6] moved']]);
    await cluster.outcome(view.update({ lat: 0 }, { aggregate: { by: { lon: 10 } } }));
    await expect(cluster.outcome(view.update({}, { aggregate: { by: { lon: -1 } } }))).rejects.toMatchObject({
      code: 'bad_query',
    });
    await cluster.outcome(view.update({ lat: [0, 1] }));
    expect([counts(view), exits.at(-1)]).toEqual([{ '[0]': 120 }, '[3] filter']);
    await cluster.outcome(view.close());
    expect(members[0].broker.status()).toMatchObject({
      memory: { views: 0, filters: 0 },
      gauges: { subscriptions: 0 },
    });
  });

  it("counts only what a token may see, and shares its id with a view, whose keys and the cells' take turns", async () => {
    const { cluster, members } = await scene(2);
    plain(members[1]).put(1, vans);
    await cluster.run(500);
    const viewer = plain(members[0], confinedTo({ tenant: 1 }));
    const cells = { op: 'sub', id: 1, track: true, aggregate: { by: { tenant: 0 } } };
    for (const request of [cells, { op: 'sub', id: 1, track: true, filter: { k: [0, 1] } }, cells]) {
      viewer.send(request);
      await cluster.run(1000);
    }
    expect(changesOf(viewer)).toEqual([
      'enter [1] 1',
      'exit [1] filter 1',
      'enter 1 1',
      'exit 1 filter 1',
      'enter [1] 1',
    ]);
    expect([viewer.events()[0], viewer.of('ok').length]).toEqual([{ cell: { tenant: 1 }, count: 150 }, 3]);
  });

  it('ends each cell that has entered, and no other, if a view takes its id while cells are being sent', async () => {
    const { cluster, members } = await scene(1);
    const values = upTo(2500).map((k) => ({ k, name: String(k).padStart(400) }));
    plain(members[0]).put(1, values);
    await cluster.run(500);
    const viewer = plain(members[0]);
    viewer.stall();
    viewer.send({ op: 'sub', id: 1, track: true, aggregate: { by: { name: 0 } } });
    await cluster.run(1000);
    viewer.send({ op: 'sub', id: 1, track: true, filter: { k: -1 } });
    viewer.read();
    await cluster.run(1000);
    const keys = (kind) =>
      changesOf(viewer).flatMap((line) => (line.startsWith(kind) ? /\d+/.exec(line) : []));
    expect(keys('enter')).not.toEqual([]);
    expect(keys('exit')).toEqual(keys('enter'));
  });

  it('gets a gap while it has more cells than the limit, and then goes on', async () => {
    const { cluster, members } = await scene(1, { limits: { queryResults: 3 } });
    const [writer, viewer] = [plain(members[0]), plain(members[0])];
    const request = { op: 'sub', track: true, aggregate: { by: { k: 0 } } };
    writer.put(1, [{ k: 0 }]);
    viewer.send({ ...request, id: 1 });
    await cluster.run(1000);
    writer.put(2, vans.slice(0, 5));
    await cluster.run(1000);
    viewer.send({ ...request, id: 2 });
    await cluster.run(1000);
    writer.send({ op: 'del', keys: [1, 2, 3] });
    await cluster.run(6000);
    expect(viewer.of('gap')).toMatchObject([{ subs: [1], reason: 'view_full' }]);
    expect([viewer.of('error').map(({ id, code }) => [id, code]), changesOf(viewer)]).toEqual([
      [[2, 'too_many']],
      ['enter [0] 1', 'enter [4] 1'],
    ]);
  });
});

it.each([1, 3])('sends a small snapshot in the order of its keys, on %i brokers', async (brokers) => {
  const { cluster, members } = await scene(brokers);
  const [writer, viewer] = [plain(members[0]), plain(members[0])];
  const keys = [...'qwertyuiopasdfgh'];
  writer.put(
    1,
    keys.map((k) => ({ k })),
  );
  await cluster.run(500);
  viewer.send({ op: 'sub', id: 1, track: true });
  await cluster.run(500);
  expect(viewer.events().map(({ k }) => k)).toEqual(keys.toSorted());
});

it('says why each key exits', async () => {
  const { cluster, members } = await scene(2);
  const [writer, viewer] = members.map((member) => plain(member));
  writer.put(
    1,
    ['moves', 'goes', 'stays', 'edge'].map((k) => ({ k, x: k === 'edge' ? 9 : 1 })),
  );
  writer.send({ op: 'pub', key: 'k', ttl: 2, events: [{ k: 'ends', x: 1 }] });
  await cluster.run(300);
  viewer.send({ op: 'sub', id: 1, track: true, filter: { x: [0, 10] } });
  await cluster.run(300);
  writer.put(2, [
    { k: 'moves', x: 50 },
    { k: 'stays', x: 2 },
  ]);
  writer.send({ op: 'del', keys: ['goes'] });
  await cluster.run(3000);
  viewer.send({ op: 'sub', id: 1, track: true, filter: { x: [0, 5] } });
  await cluster.run(300);
  expect(changesOf(viewer).slice(5).sort()).toEqual([
    'exit edge filter 1',
    'exit ends expired 1',
    'exit goes deleted 1',
    'exit moves moved 1',
    'move stays 1',
  ]);
});

describe('warnings', () => {
  it('come with the answer to the request that they concern', async () => {
    const { cluster, members } = await scene(2);
    const client = plain(members[0]);
    client.send(
      { op: 'pub', id: 'pub', key: 'k', events: [{ k: 1, lon: 1, lat: 1 }], tll: 5 },
      { op: 'sub', id: 'typo', filters: { lon: [0, 1] } },
      { op: 'sub', id: 'east', filter: { lon: [170, 190] } },
      { op: 'sub', id: 'margin', track: true, filter: { lon: [1, 2], lat: [1, 2] }, margin: 50 },
      { op: 'sub', id: 'fine', filter: { lon: [1, 2] } },
    );
    await cluster.run(1000);
    client.send({ op: 'query', id: 'query', filter: { longitude: [0, 2] }, limt: 5 });
    await cluster.run(1000);
    const answers = [...client.of('ok'), ...client.of('result')];
    const counts = Object.fromEntries(answers.map(({ id, warnings = [] }) => [id, warnings.length]));
    expect(counts).toEqual({ pub: 1, typo: 1, east: 1, margin: 1, fine: 0, query: 2 });
    expect(answers.find(({ id }) => id === 'typo').warnings).toEqual([
      {
        code: 'unknown_field',
        message: '"sub" has no field "filters", so it is ignored. Did you mean "filter"?',
      },
    ]);
  });

  it('reach an application once, however often its map pans', async () => {
    const { cluster, members, connect } = await scene(1);
    const warnings = [];
    const { client } = connect(members[0], { onWarning: (warning) => warnings.push(warning) });
    const view = await cluster.outcome(client.track('s', { lon: [170, 190] }));
    for (const west of [171, 172.5]) await cluster.outcome(view.update({ lon: [west, west + 20] }));
    await cluster.outcome(
      client.subscribe('s', {}, () => {}, { since: 0, fields: ['a'] }).then((each) => each.close()),
    );
    expect(warnings).toHaveLength(1);
  });
});

it.each([
  [{ conflate: 100 }, '"conflate" needs "track"'],
  [{ aggregate: { by: { x: 1 } } }, '"aggregate" needs "track"'],
  [{ track: true, conflate: -1 }, '"conflate" must be milliseconds'],
  [{ track: true, conflate: 1, resumable: true }, 'is not "resumable"'],
  [{ track: true, aggregate: { by: { x: 1 } }, margin: 1 }, 'takes no "margin"'],
  [{ track: true, aggregate: { by: { x: 1 } }, fields: ['x'] }, 'takes no "fields"'],
  [{ fields: 'lon,lat' }, '"fields" must be a list'],
])('refuses %j', async (fields, cause) => {
  const { cluster, members } = await scene(1);
  const client = plain(members[0]);
  client.send({ op: 'sub', id: 1, ...fields });
  await cluster.run(10);
  expect(client.got).toMatchObject([
    { op: 'error', code: 'bad_message', message: expect.stringContaining(cause) },
  ]);
});
