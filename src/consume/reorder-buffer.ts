import type { Segment } from '../log/record-batch.js';

/** Past this, the segments behind a hole are dropped, and fetched again when their turn comes. */
const MAX_HELD_BYTES = 16 * 1024 * 1024;
const SEGMENT_OVERHEAD = 512;

/** One source's segments that cannot be delivered yet: from the tree, and from replay. Each list ascends. */
export class ReorderBuffer {
  private held: Segment[] = [];
  private fetched: Segment[] = [];
  private heldBytes = 0;
  private fetchedBytes = 0;

  get bytes(): number {
    return this.heldBytes + (this.hasFetched ? this.fetchedBytes : 0);
  }

  get empty(): boolean {
    return this.held.length === 0 && this.fetched.length === 0;
  }

  /** Replayed segments are waiting, so there is no point in fetching more. */
  get hasFetched(): boolean {
    return this.fetched.length > 0;
  }

  /** Where the first segment from the tree starts, which is the end of any hole. */
  get heldFrom(): number | undefined {
    return this.held[0]?.from;
  }

  /** @param room The most that may be held, if that is less than usual. */
  hold(segment: Segment, room = MAX_HELD_BYTES): void {
    this.heldBytes += sizeOf(segment);
    // A new parent may lag behind the old one.
    this.held.splice(this.held.findLastIndex(({ from }) => from <= segment.from) + 1, 0, segment);
    if (this.heldBytes <= Math.min(room, MAX_HELD_BYTES) || this.held.length === 1) return;
    this.held = [];
    this.heldBytes = 0;
  }

  /** Takes contiguous segments that fill the hole, or the start of it. */
  fill(segments: Segment[]): void {
    this.fetched = segments;
    this.fetchedBytes = segments.reduce((sum, segment) => sum + sizeOf(segment), 0);
  }

  /** Offers the segments in order, and removes them, until `take` refuses one. */
  drain(take: (segment: Segment) => boolean): void {
    const taken = (segments: Segment[]): Segment[] => {
      let count = 0;
      while (count < segments.length && take(segments[count])) count++;
      return segments.splice(0, count);
    };
    taken(this.fetched);
    if (this.fetched.length === 0) for (const segment of taken(this.held)) this.heldBytes -= sizeOf(segment);
  }
}

function sizeOf({ batch }: Segment): number {
  return SEGMENT_OVERHEAD + (batch?.bytes?.length ?? 0);
}
