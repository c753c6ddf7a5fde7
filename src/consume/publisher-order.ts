import { RecentMap } from '../core/recent-map.js';
import { offsetOf, type RecordBatch } from '../log/record-batch.js';

/** Publishers in each of the two generations. */
const REMEMBERED_PUBLISHERS = 10_000;
/** Past this, a publisher's lowest numbers are forgotten, and a repeat of one counts as late. */
const MAX_RANGES = 64;

type NumberRange = [first: number, last: number];

/**
 * Finds unkeyed events that come after a later one of their publisher. A batch names only the source that its
 * publisher has just left, so it cannot wait for one that the reader learns of late, or that lies behind a lost one.
 */
export class PublisherOrder extends RecentMap<string, NumberRange[]> {
  constructor() {
    super(REMEMBERED_PUBLISHERS);
  }

  /** Whether a later number than this has been delivered. An event that was sent twice is a repeat, and not late. */
  isLate(publisher: string, number: number): boolean {
    const ranges = this.get(publisher) ?? [];
    const next = ranges.find(([, last]) => last >= number);
    return next !== undefined && number < next[0];
  }

  /** Whether any event of the batch may be late. This is all that the usual batch costs. */
  isBehind({ publisher, first }: RecordBatch): boolean {
    return first < (this.get(publisher)?.at(-1)?.[0] ?? 0);
  }

  /**
   * Takes note of a batch that has been delivered up to the row `end`. The numbers that its broker took before it
   * have been delivered or did not match.
   * @param warned A gap has gone ahead of it, which also stands for the late events that follow.
   */
  note(batch: RecordBatch, end: number, warned: boolean): void {
    const { publisher, first, takenFrom = first } = batch;
    const highest = warned ? (this.get(publisher)?.at(-1)?.[1] ?? 0) : 0;
    this.add(publisher, [takenFrom, Math.max(highest, first + offsetOf(batch, end - 1))]);
  }

  /** Takes over what another has seen, whose subscriptions are served with these from now on. */
  absorb(other: PublisherOrder): void {
    for (const [publisher, ranges] of other.entries()) for (const range of ranges) this.add(publisher, range);
  }

  /** A publisher's ranges rise, and do not touch. */
  private add(publisher: string, [first, last]: NumberRange): void {
    const ranges = this.get(publisher) ?? [];
    const from = ranges.findLastIndex((range) => range[1] < first - 1) + 1;
    const to = ranges.findLastIndex((range) => range[0] <= last + 1) + 1;
    const joined: NumberRange =
      to > from ? [Math.min(first, ranges[from][0]), Math.max(last, ranges[to - 1][1])] : [first, last];
    ranges.splice(from, to - from, joined);
    if (ranges.length > MAX_RANGES) ranges.shift();
    this.set(publisher, ranges);
  }
}
