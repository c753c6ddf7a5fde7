import { mergeInSteps, type Order, type Pace, type Steps, sortInSteps } from './pace.js';
import { cut, type PartialResult, type Row } from './partial-result.js';

/** The first rows in some order, out of any number offered, in memory proportional to the limit. */
export class Shortlist {
  /** Once rows have been left out, the last one kept. Nothing after it can get in. */
  last: Row | undefined;
  private kept: PartialResult = { rows: [], count: 0, more: false };
  private offered: Row[] = [];

  constructor(
    private readonly order: Order<Row>,
    private readonly limit: number,
  ) {}

  /** Whether enough has been offered to pay for `settle`. */
  get due(): boolean {
    return this.offered.length > (this.last ? this.kept.rows.length / 2 : this.limit);
  }

  offer(row: Row): void {
    if (!this.last || this.order(row, this.last) < 0) this.offered.push(row);
  }

  *settle(pace: Pace): Steps<PartialResult> {
    const offered = yield* sortInSteps(this.offered, this.order, pace);
    const sorted = yield* mergeInSteps(this.kept.rows, offered, this.order, pace);
    const share = yield* cut(sorted, this.order, this.limit, pace);
    this.kept = { ...share, more: share.more || this.kept.more };
    this.offered = [];
    if (this.kept.more) this.last = share.rows.at(-1);
    return this.kept;
  }
}
