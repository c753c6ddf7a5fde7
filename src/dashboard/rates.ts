/** Long enough that a trickle does not flicker between idle and busy. */
const WINDOW_MS = 5000;

/** Turns running totals, by name, into rates over the last few seconds. */
export class Rates {
  private readings: { time: number; totals: Map<string, number> }[] = [];

  add(time: number, totals: Map<string, number>): void {
    if (this.readings.at(-1)?.time === time) return;
    this.readings = this.readings.filter(
      (reading, i, all) => time - reading.time <= WINDOW_MS || i === all.length - 1,
    );
    this.readings.push({ time, totals });
  }

  /** Zero until there are two readings, and for a total that has started again. */
  perSecond(name: string): number {
    const holding = this.readings.filter(({ totals }) => totals.has(name));
    if (holding.length < 2) return 0;
    const [first, last] = [holding[0], holding[holding.length - 1]];
    const grown = (last.totals.get(name) ?? 0) - (first.totals.get(name) ?? 0);
    return Math.max(0, (grown * 1000) / (last.time - first.time));
  }
}
