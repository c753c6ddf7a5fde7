import type { BrokerSurvey } from '../broker/broker.js';

export type Spot = [x: number, y: number];

/** Room for labels beside and above, as a share of the stage. */
const MARGINS = [0.17, 0.1];
/** Brokers at one site are drawn this far apart, in pixels, where there is room. */
const ELBOW_ROOM = 70;
const NUDGES = 30;
/** Nudging takes quadratic time, and a larger mesh leaves no room for it anyway. */
const MAX_NUDGED = 60;
const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));

/**
 * Where to draw each broker. Real sites lie in a narrow band of latitude, so each axis is stretched
 * by itself to fill the stage. That makes no two links cross.
 */
export function layOut(brokers: readonly BrokerSurvey[], width: number, height: number): Map<string, Spot> {
  const ordered = brokers.toSorted((a, b) => (a.id < b.id ? -1 : 1));
  const spots = ordered.map(({ position: [x, y] }): Spot => [x, -y]);
  stretch(spots, [width, height]);
  if (spots.length <= MAX_NUDGED) {
    const room = Math.min(ELBOW_ROOM, Math.sqrt((width * height) / spots.length) / 2);
    for (let round = 0; round < NUDGES; round++) nudge(spots, room);
    stretch(spots, [width, height]);
  }
  return new Map(ordered.map(({ id }, i) => [id, spots[i]]));
}

function stretch(spots: Spot[], sizes: number[]): void {
  sizes.forEach((size, axis) => {
    const values = spots.map((spot) => spot[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    for (const spot of spots) {
      const share = high > low ? (spot[axis] - low) / (high - low) : 0.5;
      spot[axis] = size * (MARGINS[axis] + share * (1 - 2 * MARGINS[axis]));
    }
  });
}

function nudge(spots: Spot[], room: number): void {
  spots.forEach((a, i) => {
    spots.slice(0, i).forEach((b, j) => {
      const apart = Math.hypot(a[0] - b[0], a[1] - b[1]);
      if (apart >= room) return;
      const angle = apart > 0 ? Math.atan2(a[1] - b[1], a[0] - b[0]) : (i + j) * GOLDEN_ANGLE;
      [Math.cos(angle), Math.sin(angle)].forEach((part, axis) => {
        a[axis] += (part * (room - apart)) / 2;
        b[axis] -= (part * (room - apart)) / 2;
      });
    });
  });
}
