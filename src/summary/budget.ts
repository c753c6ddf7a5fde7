/** Where a broker's budgets start, unless its limit is lower. */
export const FIRST_BUDGET = 2048;
/** What it costs to report and hold one more region, counted in events that cross a link. */
const REGION_COST = 0.25;
/** The share of past dead ends that still counts after a compaction. */
const DECAY = 63 / 64;
/** A budget halves after this many compactions in which dead ends came nowhere near doubling it. */
const QUIET_COMPACTIONS = 300;
const QUIET_SHARE = 1 / 8;
/** Each region less is a merge, so a budget falls by at most this in one compaction. */
const MAX_FALL = 64;

/**
 * How many regions a summary may have. As in PISCES, precision is bought only where traffic pays for it: the
 * budget doubles when recent dead ends have cost as much as the new regions will, and halves when they stay away.
 */
export class SummaryBudget {
  regions: number;
  private target: number;
  private deadEnds = 0;
  private quiet = 0;

  constructor(
    private readonly least: number,
    private readonly most: number,
  ) {
    if (!Number.isInteger(least) || least < 1) {
      throw new RangeError(`A summary's budget must be a whole number of regions, 1 or more, not ${least}`);
    }
    this.regions = least;
    this.target = least;
  }

  /** Only for dead ends that more regions could have kept out. */
  record(deadEnds: number): void {
    this.deadEnds += deadEnds;
  }

  /** Runs with each compaction. Returns the change of `regions`. */
  adjust(): number {
    const before = this.regions;
    const price = REGION_COST * before;
    this.quiet = this.deadEnds < QUIET_SHARE * price ? this.quiet + 1 : 0;
    if (this.deadEnds >= price && before < this.most) {
      this.target = Math.min(this.most, 2 * before);
      this.deadEnds = 0;
    } else if (this.quiet >= QUIET_COMPACTIONS) {
      this.target = Math.max(this.least, Math.ceil(this.target / 2));
      this.quiet = 0;
    }
    this.deadEnds *= DECAY;
    this.regions = Math.max(this.target, before - MAX_FALL);
    return this.regions - before;
  }
}
