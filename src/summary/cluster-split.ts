import { countAtMost } from './bisect.js';
import { Cluster, type SummaryInput } from './cluster.js';
import type { Cover } from './cover.js';
import { contains, hull } from './region.js';
import { orderKey, type Scale } from './scale.js';

/** Members sampled for each piece, to find where to cut. */
const SAMPLES_PER_PIECE = 4;

/**
 * Splits one cluster into tight pieces: its members one by one, or else stretches of them in Hilbert
 * order. A large cluster takes many steps. Its region stays in the output until the last, so the
 * members that have moved to pieces stay covered, provided nothing else shrinks the output meanwhile.
 */
export class ClusterSplit {
  private readonly pieces = new Map<number, Cluster>();
  private readonly pieceOf: (input: SummaryInput) => number;

  constructor(
    private readonly cover: Cover,
    private readonly cluster: Cluster,
    pieces: number,
  ) {
    const { scale } = cover;
    if (scale && cluster.members.length > pieces) {
      const cuts = widestGaps(cluster.members, scale, pieces);
      this.pieceOf = (input) => countAtMost(cuts, keyOf(input, scale));
    } else {
      let next = 0;
      this.pieceOf = () => next++ % pieces;
    }
  }

  /** If a merge has taken the remaining members elsewhere, they are left there. */
  get drained(): boolean {
    return this.cluster.members.length === 0;
  }

  /** Moves at most `limit` members to their pieces, and returns how many it moved. */
  step(limit: number): number {
    const { cluster, pieces } = this;
    let moved = 0;
    for (; moved < limit && !this.drained; moved++) {
      const input = cluster.members[cluster.members.length - 1];
      cluster.remove(input);
      const index = this.pieceOf(input);
      const piece = pieces.get(index);
      if (!piece) {
        pieces.set(index, Cluster.of(input));
        continue;
      }
      piece.add(input);
      if (contains(piece.region, input.region)) continue;
      piece.exactMember = contains(input.region, piece.region) ? input : undefined;
      piece.region = piece.exactMember ? input.region : hull(piece.region, input.region);
    }
    return moved;
  }

  /** Puts the pieces in the place of the drained cluster, and returns how many there were. */
  finish(): number {
    this.cover.remove(this.cluster);
    for (const piece of this.pieces.values()) {
      if (piece.members.length > 0) this.cover.place(piece);
    }
    return this.pieces.size;
  }
}

function keyOf(input: SummaryInput, scale: Scale): number {
  return orderKey(scale.unitBox(input.region));
}

/** Rising keys that cut the members into at most `pieces` stretches, where they lie furthest apart. */
function widestGaps(members: readonly SummaryInput[], scale: Scale, pieces: number): number[] {
  const count = Math.min(members.length, pieces * SAMPLES_PER_PIECE);
  const keys = Float64Array.from({ length: count }, (_, i) =>
    keyOf(members[Math.floor((i * members.length) / count)], scale),
  ).sort();
  return Array.from({ length: count - 1 }, (_, i) => ({ width: keys[i + 1] - keys[i], end: keys[i + 1] }))
    .sort((a, b) => b.width - a.width)
    .slice(0, pieces - 1)
    .map(({ width, end }) => end - width / 2)
    .sort((a, b) => a - b);
}
