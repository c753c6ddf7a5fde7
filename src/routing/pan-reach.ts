const FIRST_MOVES = 4;
const MAX_MOVES = 32;
/** What one widening costs for each source that it must reach, counted in events that cross a link. */
const WIDENING_COST = 8;
/** The share of each cost that still counts after an adjustment. */
const DECAY = 0.75;

/**
 * How many moves ahead a stream's moving filters are widened. A wider margin saves reports, and draws events
 * that nobody wants. The reach doubles or halves until the two cost about the same.
 */
export class PanReach {
  moves = FIRST_MOVES;
  private reportCost = 0;
  private eventCost = 0;
  private widenedLately = false;

  widened(sources: number): void {
    this.reportCost += WIDENING_COST * sources;
    this.widenedLately = true;
  }

  wasted(events: number): void {
    this.eventCost += events;
  }

  adjust(): void {
    if (this.eventCost > 2 * this.reportCost + 1) this.moves = Math.max(1, this.moves / 2);
    else if (this.widenedLately && this.reportCost > 2 * this.eventCost)
      this.moves = Math.min(MAX_MOVES, this.moves * 2);
    this.reportCost *= DECAY;
    this.eventCost *= DECAY;
    this.widenedLately = false;
  }
}
