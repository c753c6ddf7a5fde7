import type { Point } from '../../../src/overlay/peer.js';
import type { Scenario } from './search.js';

/** Every way in which up to four distinct points can be triangulated, and two brokers at one position. */
// biome-ignore format: a table reads best with one row to a line
export const LAYOUTS: Record<string, Point[]> = {
  pair: [[0, 0], [4, 0]],
  twins: [[0, 0], [0, 0]],
  line3: [[0, 0], [4, 0], [8, 0]],
  triangle: [[0, 0], [4, 0], [2, 3]],
  line4: [[0, 0], [4, 0], [8, 0], [12, 0]],
  square: [[0, 0], [4, 0], [4, 4], [0, 4]],
  rhombus: [[0, 1], [4, 0], [0, -1], [-4, 0]],
  fan: [[0, 0], [4, 0], [8, 0], [4, 3]],
  centred: [[0, 0], [8, 0], [4, 6], [4, 2]],
};

const KINDS = ['join', 'leave', 'crash'];

/** Every choice of `count` events, each for another broker, in which some broker stays throughout. */
export function scenariosOf(layout: string, count: number): Scenario[] {
  const positions = LAYOUTS[layout];
  let choices: string[][] = [[]];
  for (const id of 'abcd'.slice(0, positions.length)) {
    choices = choices.flatMap((events) => [events, ...KINDS.map((kind) => [...events, `${kind} ${id}`])]);
  }
  const wanted = (events: string[]) => events.length === count && count < positions.length;
  return choices.filter(wanted).map((events) => ({ positions, events }));
}
