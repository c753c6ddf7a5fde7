/** Logs, and replay from them, against a plain array of what was published. */

import { expect, it } from 'vitest';
import { parseFilter } from '../../src/filter/parse.js';
import { encodeDelta } from '../../src/summary/delta.js';
import { regionsOf } from '../../src/summary/region.js';
import { draftOf, forSeeds, memoryJournal, numbered, range, type World } from './world.js';

const LOW_X = encodeDelta({ added: regionsOf(parseFilter({ x: [0, 4] })), removed: [] });

/** One broker publishes. Another, whose clock differs by up to ten minutes, asks. */
async function published(world: World, { pad = 100, batches = 40, ...options } = {}) {
  const origin = world.broker({ ...options, ahead: world.int(1_200_000) - 600_000 });
  const asker = world.broker({ ...options, at: [10, 0] });
  world.link(origin, asker);
  const source = origin.sources.open('s', '');
  const model = [];
  for (const _ of range(batches)) {
    await world.run(1 + world.int(50));
    const radius = world.pick([undefined, undefined, 5, 15]);
    const events = range(1 + world.int(4), model.length + 1).map((n) => ({ n, x: world.pick([1, 9]) }));
    const padded = events.map((event) => ({ ...event, pad: 'x'.repeat(pad) }));
    origin.sources.append(source, draftOf(padded, { radius }));
    model.push(...events.map((event) => ({ ...event, time: world.clock.now(), inReach: radius !== 5 })));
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

it("replays exactly what is wanted, in reach, and recent enough by the asker's clock", () =>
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
    const [{ until, reason }] = all.losses;
    const dropped = model.filter(({ time }) => time <= until).length;
    expect([reason, dropped > 0, dropped < model.length]).toEqual(['log_expired', true, true]);
    expect(all.got).toEqual(numbers(model.slice(dropped).filter(({ inReach }) => inReach)));
    expect((await read({ after: dropped - 1 })).losses).toHaveLength(1);
    expect((await read({ after: dropped })).losses).toEqual([]);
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
    journal.entries.splice(0, 5);
    const state = await journal.inspect();
    journal.inspect = async () => ({ ...state, keptSince: journal.entries[0].time });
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
