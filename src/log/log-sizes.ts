import type { ReplayLog } from './replay-log.js';

/** Sizes that differ by less than this factor may share a class. */
const CLASS_RATIO = 1.25;

/** Finds one of the longest among many logs without looking at each. */
export class LogSizes {
  /** The logs that hold anything, by the class of their size. The last set is not empty. */
  private readonly classes: Set<ReplayLog>[] = [];

  get longest(): ReplayLog | undefined {
    return this.classes.at(-1)?.values().next().value;
  }

  /** The log has held `before` bytes until now. */
  update(log: ReplayLog, before: number): void {
    const { classes } = this;
    const [from, to] = [classOf(before), classOf(log.bytes)];
    if (from === to) return;
    classes[from]?.delete(log);
    while (classes.length <= to) classes.push(new Set());
    classes[to]?.add(log);
    while (classes.at(-1)?.size === 0) classes.pop();
  }
}

function classOf(bytes: number): number {
  return bytes === 0 ? -1 : Math.floor(Math.log(bytes) / Math.log(CLASS_RATIO));
}
