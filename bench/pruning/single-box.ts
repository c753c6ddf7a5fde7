import type { Filter } from '../../src/filter/box.js';
import type { Scheme } from './crossings.js';
import type { Tree } from './trees.js';

/** For comparison: one bounding box for each link, the thesis's DR-tree node. All filters share their axes. */
export function singleBoxScheme(tree: Tree, filters: Filter[][]): Scheme {
  const [{ axes }] = filters.flat(2);
  const nothing = axes.flatMap(() => [Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY]);
  const links: (readonly number[])[] = [];
  for (const broker of tree.upward) {
    const own = filters[broker].flat().map(({ bounds }) => bounds);
    links[broker] = [...own, ...tree.children[broker].map((child) => links[child])].reduce(
      (a, b) => a.map((end, i) => (i % 2 === 0 ? Math.min(end, b[i]) : Math.max(end, b[i]))),
      nothing,
    );
  }
  return {
    select(broker, block, marks) {
      const box = links[broker];
      const columns = block.numbers(axes);
      for (let row = marks.indexOf(0); row >= 0; row = marks.indexOf(0, row + 1)) {
        if (columns.every((column, i) => column[row] >= box[2 * i] && column[row] <= box[2 * i + 1]))
          marks[row] = 1;
      }
    },
  };
}
