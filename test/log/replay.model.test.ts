/** Logs, and replay from them, against a plain array of what was published. */

import { expect, it } from 'vitest';
import { parseFilter } from '../../src/filter/parse.js';
import { encodeBatch } from '../../src/log/record-batch.js';
import { ReplayClient } from '../../src/log/replay-client.js';
import { encodeDelta } from '../../src/summary/delta.js';
import { regionsOf } from '../../src/summary/region.js';
import { batchOf, draftOf, forSeeds, memoryJournal, numbered, range, type World } from './world.js';

const LOW_X = encodeDelta({ added: regionsOf(parseFilter({ x: [0, 4] })), removed: [] });

/** One broker publishes. Another, whose clock differs by up to ten minutes, asks. */
async function published(world: World, { pad = 100, batches = 40, delay = 0, ...options } = {}) {
  const origin = world.broker({ ...options, ahead: world.int(1_200_000) - 600_000 });
  const asker = world.broker({ ...options, at: [10, 0] });
  world.link(origin, asker);
  await world.run(delay);
  const source = origin.sources.open('s', '');
  const model = [];
  for (const _ of range(batches)) {
    await world.run(1 + world.int(50));
    const radius = world.pick([undefined, undefined, 5, 15]);
    const events = range(1 + world.int(4), model.length + 1).map((n) => ({ n, x: world.pick([1, 9]) }));
    const padded = events.map((event) => ({ ...event, pad: 'x'.repeat(pad) }));
    origin.sources.append(source, draftOf(padded, { radius }));
    model.push(
      ...events.map((event) => ({ ...event, time: origin.context.clock.wall(), inReach: radius !== 5 })),
    );
  }
  await world.run(50);
  const fetch = async (request) => {
    const pages = [];
    const defaults = { stream: 's', source: source.id, upTo: model.length, since: 0, failures: 0 };
    asker.replay.fetch({ ...defaults, ...request }, (page) => pages.push(page));
    while (pages.length === 0) await world.run(10);
    return pages[0];
  };
  /** Follows the pages to the end of a range, which they must cover with no hole. */
  const read = async (request) => {
    const result = { got: [], losses: [], pages: 0 };
    for (let { after } = request; after < model.length; result.pages++) {
      const { segments, loss } = await fetch({ ...request, after });
      if (loss) result.losses.push(loss);
      expect(segments.length).toBeGreaterThan(0);
      for (const { from, to, batch } of segments) {
        expect(from).toBe(after);
        const events = numbered(batch).filter(({ seq }) => seq > from);
        expect(events.filter(({ n, seq }) => n !== seq || seq > to)).toEqual([]);
        result.got.push(...events.map(({ n }) => n));
        after = to;
      }
    }
    return result;
  };
  return { origin, asker, model, fetch, read };
}

const numbers = (events) => events.map(({ n }) => n);

it("replays exactly what is wanted, in reach, and recent enough by the source's clock", () =>
  forSeeds(8, async (world) => {
    const { model, read } = await published(world);
    for (const _ of range(8)) {
      const [after, since] = [world.int(model.length), world.pick(model).time];
      const wanted = world.pick([LOW_X, undefined]);
      const owed = model.filter((e) => e.n > after && e.time >= since && e.inReach && (!wanted || e.x < 5));
      expect(await read({ after, since, wanted })).toMatchObject({ got: numbers(owed), losses: [] });
    }
  }));

it('replays a long log in several pages', () =>
  forSeeds(1, async (world) => {
    const { model, read } = await published(world, { pad: 30_000 });
    const { got, pages } = await read({ after: 0 });
    expect(got).toEqual(numbers(model.filter(({ inReach }) => inReach)));
    expect(pages).toBeGreaterThan(1);
  }));

it('keeps logs within their budget, and reports a loss exactly when it has dropped what is asked for', () =>
  forSeeds(8, async (world) => {
    const { origin, model, read } = await published(world, { limits: { logBytes: 8000 } });
    expect(origin.sources.logBytes).toBeLessThanOrEqual(8000);
    const all = await read({ after: 0 });
    const [{ upTo: dropped, reason }] = all.losses;
    const until = model[dropped - 1].time;
    expect([reason, dropped > 0, dropped < model.length]).toEqual(['log_expired', true, true]);
    expect(all.got).toEqual(numbers(model.slice(dropped).filter(({ inReach }) => inReach)));
    expect((await read({ after: dropped - 1 })).losses).toHaveLength(1);
    expect((await read({ after: dropped })).losses).toEqual([]);
    expect((await read({ after: 0, since: until })).losses).toHaveLength(1);
    expect((await read({ after: 0, since: until + 1 })).losses).toEqual([]);
  }));

it('keeps events for twice the replay window, and then reports them lost', () =>
  forSeeds(1, async (world) => {
    const { read, fetch } = await published(world, { batches: 3, timers: { replayWindow: 3000 } });
    await world.run(5500);
    expect((await read({ after: 0 })).losses).toEqual([]);
    await world.run(1000);
    expect(await fetch({ after: 0 })).toMatchObject({ final: true, loss: { reason: 'log_expired' } });
  }));

it.each(['dropped them', 'crashed'])('reads events from the journal once their source has %s', (fault) =>
  forSeeds(4, async (world) => {
    const journal = memoryJournal(world);
    const { origin, model, read } = await published(world, { journal, limits: { logBytes: 8000 } });
    if (fault === 'crashed') world.crash(origin);
    const since = model[world.int(10)].time;
    const { got, losses } = await read({ after: 0, since });
    // The journal prunes nothing: the reader applies the radius.
    expect(got.filter((n) => model[n - 1].inReach)).toEqual(
      numbers(model.filter(({ time, inReach }) => inReach && time >= since)),
    );
    expect(losses).toEqual([]);
  }),
);

it("reports what the journal's retention has dropped", () =>
  forSeeds(1, async (world) => {
    const journal = memoryJournal(world);
    const { origin, read } = await published(world, { journal });
    world.crash(origin);
    journal.drop(5);
    expect((await read({ after: 0 })).losses).toMatchObject([{ reason: 'log_expired' }]);
  }));

it('gives up a crashed source at once, and a silent one only after the replay window', () =>
  forSeeds(1, async (world) => {
    const silent = await published(world, { batches: 3, timers: { replayWindow: 5000 } });
    const crashed = await published(world, { batches: 3 });
    world.crash(crashed.origin);
    expect(await crashed.fetch({ after: 0 })).toMatchObject({ final: true, loss: { reason: 'source_lost' } });
    world.loses = () => true;
    expect(await silent.fetch({ after: 0 })).toBeUndefined();
    await world.run(3000);
    expect((await silent.fetch({ after: 0 })).loss.reason).toBe('source_unreachable');
  }));

it('does not replay a source to a reader of another stream', () =>
  forSeeds(1, async (world) => {
    const { fetch } = await published(world, { batches: 3 });
    expect((await fetch({ after: 0, stream: 'other', deadline: 0 })).segments).toEqual([]);
  }));

/**
 * A history of one source that is now gone, in a journal that others write to, that retention cuts and that may be
 * wiped. Every event is acknowledged. It also says what a reader cannot rule out.
 */
async function journalled(world: World) {
  const journal = memoryJournal(world);
  const events = [];
  const other = () => journal.entries.push({ source: 'other', time: world.clock.now() });
  for (const _ of range(world.int(3))) other();
  const { id, last } = await journal.inspect();
  const mark = world.chance(0.15) ? undefined : [id, last];
  const times = [];
  let [cut, wiped] = [false, false];
  for (const _ of range(world.int(12))) {
    world.clock.run(10);
    const [time, from] = [world.clock.now(), events.length];
    const step = world.pick(['own', 'own', 'own', 'own', 'other', 'other', 'drop', 'drop', 'wipe']);
    times.push(time);
    if (step === 'other') other();
    else if (step === 'drop') {
      journal.drop(1 + world.int(3));
      cut ||= (await journal.inspect()).first > last + 1;
    } else if (step === 'wipe') {
      journal.wipe();
      wiped = true;
    } else {
      const batch = range(1 + world.int(2), from + 1).map((n) => ({ n, time }));
      events.push(...batch);
      const bytes = encodeBatch(batchOf(batch, time, from + 1));
      if (mark) journal.entries.push({ source: 'a', from, to: events.length, time, bytes });
    }
  }
  const kept = ({ n }) =>
    journal.entries.some(({ source, from, to }) => source === 'a' && from < n && n <= to);
  const ended = world.chance(0.5);
  const context = world.context({ journal });
  const origin = context.mesh.self;
  const info = { id: 'a', stream: 's', origin, stoppedAt: 0, last: ended ? events.length : undefined };
  const directory = { find: () => ({ ...info, journal: mark }), stop() {} };
  const client = new ReplayClient(context, directory, { read: () => 'gone' });
  const { keptSince } = await journal.inspect();
  /** Whether the journal would look the same if a wanted event had been lost. */
  const inDoubt = (since: number) =>
    !mark ||
    (wiped && (since > 0 || !ended || !events.some(kept))) ||
    (cut && since < keptSince && (since > 0 || !events.some(kept)));
  return { events, times, kept, ended, client, inDoubt };
}

it('reports a loss whenever the journal lacks a wanted event, and otherwise only if that cannot be ruled out', async () => {
  const seen = { lost: 0, doubted: 0, whole: 0 };
  await forSeeds(600, async (world) => {
    const { events, times, kept, ended, client, inDoubt } = await journalled(world);
    const start = world.chance(0.5) ? world.int(events.length + 1) : 0;
    const since = start === 0 && world.chance(0.5) ? (world.pick(times) ?? 0) : 0;
    const [got, losses] = [[], []];
    for (let after = start, final = false; !final && !(ended && after >= events.length); ) {
      const pages = [];
      client.fetch({ stream: 's', source: 'a', after, upTo: after, since, failures: 0 }, (page) =>
        pages.push(page),
      );
      while (pages.length === 0) await world.run(1);
      const [{ segments, loss, head }] = pages;
      got.push(...segments.flatMap(({ batch }) => numbered(batch)).filter(({ n }) => n > after));
      if (loss) losses.push(loss);
      [after, final] = [head, pages[0].final];
    }
    const wanted = events.filter(({ n, time }) => n > start && time >= since);
    const missing = wanted.filter((event) => !kept(event));
    expect(numbers(got)).toEqual(numbers(wanted.filter(kept)));
    expect(missing.filter(({ n }) => !losses.some(({ upTo }) => n <= upTo))).toEqual([]);
    if (missing.length === 0 && !inDoubt(since)) expect(losses).toEqual([]);
    seen[missing.length > 0 ? 'lost' : inDoubt(since) ? 'doubted' : 'whole']++;
  });
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(50);
});

it.each(['has gone back to a backup', 'drops the entries during the read'])(
  'reports a loss of a crashed source if the journal %s',
  (fault) =>
    forSeeds(1, async (world) => {
      const journal = memoryJournal(world);
      const { origin, fetch } = await published(world, { journal, batches: 3, delay: 1500 });
      world.crash(origin);
      const { inspect, read: entries } = journal;
      if (fault.includes('backup')) {
        journal.entries.pop();
        journal.inspect = async () => ({ ...(await inspect()), id: 'restored' });
      } else {
        journal.read = (...range) => {
          journal.drop(9);
          return entries(...range);
        };
      }
      const first = await fetch({ after: 0, since: 1 });
      const last = first?.final ? first : await fetch({ after: first?.head ?? 0, since: 1 });
      expect(last).toMatchObject({ final: true, loss: { reason: 'log_expired' } });
    }),
);

it("reports a loss if a source has ended beyond the journal's last entry of it", () =>
  forSeeds(1, async (world) => {
    const journal = memoryJournal(world);
    const { origin, fetch } = await published(world, { journal, batches: 3 });
    origin.sources.endAll();
    await world.run(50);
    world.crash(origin);
    const { from, to } = journal.entries.pop();
    expect(await fetch({ after: from })).toMatchObject({
      final: true,
      loss: { reason: 'log_expired', upTo: to },
    });
  }));
