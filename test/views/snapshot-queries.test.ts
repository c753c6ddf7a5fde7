import { expect, it } from 'vitest';
import { upTo } from '../sim/scene.js';
import { gridScene, square } from './viewers.js';

it('answers views that are made together with one query, each with its own values', async () => {
  const { cluster, asked, viewer, inside } = await gridScene();
  const filters = upTo(40).map((i) => square(2 * i, 80 - i));
  const viewers = filters.map(() => viewer());
  viewers.forEach(({ look }, i) => void look(filters[i]));
  await cluster.run(200);
  expect(viewers.map(({ shown }) => shown())).toEqual(filters.map(inside));
  expect(asked).toHaveBeenCalledTimes(1);
});

it('answers a burst a few queries at a time, each for views that lie together', async () => {
  const { cluster, asked, viewer, inside } = await gridScene();
  const filters = upTo(1024).map((i) => square(25 * (i % 4), i % 90));
  const viewers = filters.map(() => viewer());
  viewers.forEach(({ look }, i) => void look(filters[i]));
  await cluster.until(() => asked.mock.calls.length > 0, 1000, 0.1);
  expect(asked).toHaveBeenCalledTimes(2);
  await cluster.run(200);
  expect(viewers.map(({ shown }) => shown().size)).toEqual(filters.map((filter) => inside(filter).size));
  const wests = asked.mock.calls.map(([, , union]) => [...new Set(union.map(({ bounds }) => bounds[0]))]);
  expect(wests).toEqual([[0], [25], [50], [75]]);
});

it('lets no query that goes unanswered hold up the rest of a burst', async () => {
  const { cluster, asked, viewer } = await gridScene();
  asked.mockImplementation(() => {});
  for (const i of upTo(1024)) viewer().look(square(i % 90, 0));
  await cluster.run(1200);
  expect(asked).toHaveBeenCalledTimes(4);
});

it('shares no query between filters on different attributes', async () => {
  const { cluster, asked, viewer } = await gridScene();
  const viewers = [square(0, 0), { t: 1 }, square(5, 5), { t: 0 }].map((filter) => {
    const each = viewer();
    each.look(filter);
    return each;
  });
  await cluster.run(200);
  expect(viewers.map(({ shown }) => shown().size)).toEqual([9, 200, 9, 200]);
  expect(asked).toHaveBeenCalledTimes(2);
});

it.each([100_000, 20])('refuses only the view that is too large, with pages of %i', async (queryResults) => {
  const { cluster, viewer, inside } = await gridScene({ limits: { trackedKeys: 50, queryResults } });
  const [small, paged, large] = [viewer(), viewer(), viewer()];
  small.look(square(0, 0));
  paged.look(square(0, 0, 30));
  large.look(square(0, 0, 90));
  await cluster.run(1000);
  expect([small.shown(), paged.shown()]).toEqual([inside(square(0, 0)), inside(square(0, 0, 30))]);
  expect([large.shown().size, large.of('error')]).toMatchObject([0, [{ code: 'too_many' }]]);
});
