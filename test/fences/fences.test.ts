import { describe, expect, it } from 'vitest';
import { plain } from '../sim/plain-client.js';
import { upTo } from '../sim/scene.js';
import { A, B, depots, tenant } from './depots.js';

describe('one key', () => {
  it('exits one fence before it enters the next', async () => {
    const { fence, put, events, cluster } = await depots();
    await fence('B', B);
    await fence('A', A, { meta: { bay: 2 }, lift: ['driver.name'] });
    await put({ x: 5, y: 5, driver: { name: 'Kim', age: 40 } });
    const time = cluster.clock.wall();
    await put({ x: 25, y: 5 });
    const [enter, ...rest] = await events();
    expect(enter).toEqual({
      fence: 'A',
      change: 'enter',
      reason: 'moved',
      key: 'k',
      time: expect.stringMatching(/^2024-01-01T00:00:\d\d\.\d{3}Z$/),
      event: { id: 'k', x: 5, y: 5, driver: { name: 'Kim', age: 40 } },
      meta: { bay: 2 },
      driver: { name: 'Kim' },
    });
    expect(Math.abs(Date.parse(rest[0].time) - time)).toBeLessThan(50);
    expect(rest.map(({ change, fence, event }) => [change, fence, event.x])).toEqual([
      ['exit', 'A', 25],
      ['enter', 'B', 25],
    ]);
  });

  it('is not taken back by a buffered fix, with `order`', async () => {
    const { fence, put, events } = await depots();
    await fence('A', A);
    for (const [t, x] of [
      [1, 5],
      [9, 50],
      [2, 5],
    ])
      await put({ t, x, y: 5 }, { order: 't' });
    expect((await events()).map(({ change, time }) => [change, time])).toEqual([
      ['enter', 1],
      ['exit', 9],
    ]);
  });

  it('stays inside through a patch without a position', async () => {
    const { fence, put, changes } = await depots();
    await fence('A', A);
    await put({ x: 5, y: 5 });
    await put({ battery: 70 }, { merge: true });
    expect(await changes()).toEqual(['enter A moved']);
  });

  it.each([
    [
      'a poor fix',
      A,
      { accuracy: { gt: 100 } },
      [
        { x: 5, y: 5 },
        { x: 900, y: 5, accuracy: 2000 },
        { x: 6, y: 5 },
      ],
    ],
    ['a missing reading', 'v > 30', { v: { exists: false } }, [{ v: 35 }, { v: null }, { v: 35 }]],
  ])('stays inside through %s that is ignored', async (_name, filter, ignore, reports) => {
    const { fence, put, changes } = await depots();
    await fence('A', filter, { ignore });
    await fence('strict', filter);
    for (const report of reports) await put(report);
    expect((await changes()).sort()).toEqual([
      'enter A moved',
      'enter strict moved',
      'enter strict moved',
      'exit strict moved',
    ]);
  });

  it('exits when its `ttl` passes, or it is deleted', async () => {
    const { fence, put, must, changes } = await depots();
    await fence('A', A);
    await put({ x: 5, y: 5 }, { ttl: 2 });
    expect(await changes(3000)).toEqual(['enter A moved', 'exit A expired']);
    await put({ x: 5, y: 5 });
    await must({ op: 'del', keys: ['k'] });
    expect(await changes()).toEqual(['enter A moved', 'exit A deleted']);
  });

  it('dwells once and on time, whether or not it reports, and idles once for each silence', async () => {
    const { fence, put, changes } = await depots();
    await fence('A', A, { dwell: 10, idle: 4, ignore: { poor: true } });
    await put({ x: 5, y: 5 });
    expect(await changes(3000)).toEqual(['enter A moved']);
    await put({ x: 6, y: 5 });
    expect(await changes(3000)).toEqual([]);
    await put({ x: 99, y: 5, poor: true });
    expect([await changes(800), await changes(600), await changes(2300), await changes(700)]).toEqual([
      [],
      ['idle A'],
      [],
      ['dwell A'],
    ]);
    expect(await changes(30_000)).toEqual([]);
    await put({ x: 7, y: 5 });
    expect([await changes(3500), await changes(30_000)]).toEqual([[], ['idle A']]);
  });

  it('crosses a small fence between two fixes, from the last that is not ignored', async () => {
    const { fence, put, changes } = await depots();
    await fence('gate', 'within circle(13.4, 52.5, 50)', {
      detect: ['enter', 'exit', 'cross'],
      ignore: { poor: true },
    });
    for (const lon of [13.39, 13.41, 13.42]) await put({ lon, lat: 52.5 });
    expect(await changes()).toEqual(['cross gate moved']);
    await put({ lon: 13.3, lat: 52.5, poor: true });
    await put({ lon: 13.43, lat: 52.5 });
    expect(await changes()).toEqual([]);
    await put({ lon: 0, lat: 0, poor: true });
    for (const lon of [13.38, 13.4, 13.41]) await put({ lon, lat: 52.5 });
    expect(await changes()).toEqual(['cross gate moved', 'enter gate moved', 'exit gate moved']);
  });

  it('does not flap within the margin', async () => {
    const { fence, put, changes } = await depots();
    await fence('A', A, { margin: 2 });
    for (const x of [11, 9, 11, 9, 13, 11]) await put({ x, y: 5 });
    expect(await changes()).toEqual(['enter A moved', 'exit A moved']);
  });

  it('changes no view of the stream of visits, and is not moved in its own', async () => {
    const { fence, put, members, cluster } = await depots();
    const viewer = plain(members[1]);
    viewer.send({ op: 'sub', id: 1, track: true, stream: 'visits' }, { op: 'sub', id: 2, track: true });
    await put({ x: 5, y: 5 });
    await fence('A', A);
    viewer.send({ op: 'sub', id: 2, track: true });
    await cluster.run(1000);
    expect(viewer.of('events').flatMap(({ stream, changes }) => [stream, ...changes])).toEqual([
      's',
      'enter',
    ]);
  });
});

describe('a fence', () => {
  const fleet = upTo(400).map((id) => ({ id, x: id % 40, y: 5 }));
  const tally = (changes) =>
    Object.fromEntries(
      [...new Set(changes)].map((each) => [each, changes.filter((other) => other === each).length]),
    );

  it('gives the keys inside their entries and exits when it is stored, replaced and removed', async () => {
    const { fence, must, changes } = await depots();
    await must({ op: 'pub', key: 'id', events: fleet });
    await fence('A', A);
    expect(tally(await changes())).toEqual({ 'enter A filter': 110 });
    await fence('A', { x: [5, 12] });
    expect(tally(await changes())).toEqual({ 'exit A filter': 50, 'enter A filter': 20 });
    await fence('A', { x: [5, 12] }, { to: 'elsewhere' });
    await fence('A', { x: [5, 12] });
    expect(tally(await changes())).toEqual({ 'exit A filter': 80, 'enter A filter': 80 });
    await must({ op: 'unfence', name: 'A' });
    await must({ op: 'unfence', name: 'never stored' });
    await must({ op: 'pub', key: 'id', events: fleet });
    expect(tally(await changes())).toEqual({ 'exit A filter': 80 });
    expect((await must({ op: 'fences' })).events).toEqual([]);
  });

  it('is listed in pages from any broker, as it was stored', async () => {
    const { fence, members, cluster } = await depots();
    for (const n of upTo(3)) await fence(`f${n}`, A, { dwell: 5, meta: { n } });
    await fence('other', A, { stream: 'bikes' });
    const reader = plain(members[1]);
    reader.send({ op: 'fences', id: 1, limit: 2 });
    await cluster.run(500);
    reader.send({ op: 'fences', id: 2, after: reader.of('result')[0].next });
    await cluster.run(500);
    expect(reader.of('result').flatMap(({ events }) => events)).toEqual(
      upTo(3).map((n) => ({
        stream: 's',
        name: `f${n}`,
        filter: A,
        to: 'visits',
        detect: ['enter', 'exit', 'dwell'],
        dwell: 5,
        meta: { n },
      })),
    );
  });

  it('takes requests for one name in order', async () => {
    const { members, cluster } = await depots();
    const client = plain(members[0]);
    const [store, remove] = [
      { op: 'fence', name: 'A', filter: A, to: 'visits' },
      { op: 'unfence', name: 'A' },
    ];
    client.send(
      ...[store, remove, { op: 'fences' }, store, remove, store, { op: 'fences' }].map((each, id) => ({
        ...each,
        id,
      })),
    );
    await cluster.run(3000);
    expect([client.of('ok').length, ...client.of('result').map(({ events }) => events.length)]).toEqual([
      5, 0, 1,
    ]);
  });

  it.each([
    [{ to: 's' }, 'bad_message', 'would feed itself'],
    [{ stream: 'last', to: 's' }, 'bad_message', 'would feed itself'],
    [{ to: undefined }, 'bad_message', '"to"'],
    [{ detect: ['leave'] }, 'bad_message', '"detect" must list'],
    [{ detect: ['dwell'] }, 'bad_message', 'give its seconds'],
    [{ lift: ['key'] }, 'bad_message', '"lift" cannot have "key"'],
    [{ filter: 'x >' }, 'bad_filter', ''],
    [{ ignore: { x: { near: 1 } } }, 'bad_filter', 'near'],
    [{ filter: { v: [1, null] }, detect: ['cross'] }, 'bad_filter', ''],
    [{ stream: '\u0000fences' }, 'forbidden', ''],
    [{ name: 'a third' }, 'too_many', 'limit of 2 fences'],
  ])('is refused with %j', async (fields, code, cause) => {
    const { fence, ask } = await depots(1, { limits: { fences: code === 'too_many' ? 2 : 9 } });
    await fence('first', A);
    await fence('second', A, { stream: 'visits', to: 'last' });
    expect(await ask({ op: 'fence', name: 'A', filter: A, to: 'visits', ...fields })).toMatchObject({
      code,
      message: expect.stringContaining(cause),
    });
  });

  it("of a confining token sees only that tenant's keys, and has names of its own", async () => {
    const { askAs, put, events, must } = await depots();
    const [acme, other] = [askAs(tenant('acme')), askAs(tenant('other'))];
    const depot = { op: 'fence', name: 'depot', filter: A, to: 'visits', lift: ['tenant'] };
    expect(await acme({ ...depot, lift: undefined })).toMatchObject({
      code: 'forbidden',
      message: expect.stringContaining('"lift"'),
    });
    expect(await acme({ ...depot, to: 'secrets' })).toMatchObject({ code: 'forbidden' });
    await acme({ ...depot, ignore: { poor: true } });
    await other({ ...depot, filter: B });
    await put({ x: 5, y: 5, tenant: 'other' });
    await put({ x: 5, y: 5, tenant: 'acme' });
    await put({ x: 6, y: 6, tenant: 'third', poor: true });
    expect((await events()).map(({ change, tenant, event }) => [change, tenant, event.x])).toEqual([
      ['enter', 'acme', 5],
      ['exit', 'acme', 5],
    ]);
    const { events: all } = await must({ op: 'fences' });
    const theirs = all.find(({ filter }) => filter.x[0] === 20);
    expect(await acme({ op: 'unfence', name: 'depot', scope: theirs.scope })).toMatchObject({
      code: 'forbidden',
    });
    await acme({ op: 'unfence', name: 'depot' });
    expect([
      all.length,
      (await acme({ op: 'fences' })).events,
      (await other({ op: 'fences' })).events.length,
    ]).toEqual([2, [], 1]);
    // What is listed can be stored again, and stays confined.
    await must({ op: 'fence', ...theirs });
    await put({ x: 25, y: 5, tenant: 'acme' });
    expect([await events(), (await other({ op: 'fences' })).events.length]).toEqual([[], 1]);
  });
});
