import { Path, type RingSide } from './path.js';
import type { Extent } from './sphere.js';

/** A ring on the globe, unrolled onto the plane. One that goes round a pole ends 360° from its start. */
export class Ring {
  readonly path: Path;
  readonly extent: Extent;
  /** The plane figure: the path, closed beyond the pole if it goes round one. */
  private readonly outline: Path;

  constructor(coordinates: Float64Array) {
    this.path = new Path(coordinates);
    const turn = 360 * Math.round((coordinates[coordinates.length - 2] - coordinates[0]) / 360);
    this.outline = turn === 0 ? this.path : new Path(capOutline(coordinates, turn));
    this.extent = this.outline.extent;
  }

  /** The memory that it takes, at most. */
  get bytes(): number {
    return this.path.bytes + (this.outline === this.path ? 0 : this.outline.bytes);
  }

  sideOf(lon: number, lat: number): RingSide {
    const { extent } = this;
    if (lat < extent[2] || lat > extent[3]) return 'outside';
    // A pole is one point, whatever longitude is written beside it.
    if (Math.abs(lat) === 90 && (lat === extent[2] || lat === extent[3])) return 'edge';
    let onEdge = false;
    for (let turns = Math.floor((extent[0] - lon) / 360); lon + 360 * turns <= extent[1]; turns++) {
      if (lon + 360 * turns < extent[0]) continue;
      const side = this.outline.sideOf(lon + 360 * turns, lat);
      if (side === 'inside') return side;
      onEdge ||= side === 'edge';
    }
    return onEdge ? 'edge' : 'outside';
  }
}

/**
 * The outline of the smaller cap that a path round a pole encloses. The cut to the pole starts at
 * the vertex nearest to it, so it crosses no edge. Two laps, and closing beyond the pole, give every
 * position in the cap a copy that is not on the cut.
 */
function capOutline(path: Float64Array, turn: number): Float64Array {
  const lap = path.length - 2;
  let northness = 0;
  for (let at = 0; at < lap; at += 2) {
    northness += ((path[at + 2] - path[at]) / turn) * (path[at + 3] + path[at + 1]);
  }
  const beyond = northness >= 0 ? 91 : -91;
  let start = 0;
  for (let at = 2; at < lap; at += 2) if (path[at + 1] * beyond > path[start + 1] * beyond) start = at;
  const outline = new Float64Array(2 * lap + 8);
  for (let at = 0; at <= 2 * lap; at += 2) {
    const from = (start + at) % lap;
    outline[at] = path[from] + turn * (Math.floor((start + at) / lap) - 1);
    outline[at + 1] = path[from + 1];
  }
  outline.set([outline[2 * lap], beyond, outline[0], beyond, outline[0], outline[1]], 2 * lap + 2);
  return outline;
}
