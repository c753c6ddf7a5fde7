import { parseFilter } from '../../src/filter/parse.js';
import { EventBlock } from '../../src/match/event-block.js';
import { encodeDelta } from '../../src/summary/delta.js';
import { regionsOf } from '../../src/summary/region.js';
import { Summary } from '../../src/summary/summary.js';
import { SummaryCopy } from '../../src/summary/summary-copy.js';

export const blockOf = (events: object[]) =>
  EventBlock.fromTexts(events.map((event) => JSON.stringify(event)));

export const regionsFor = (filter: unknown) => regionsOf(parseFilter(filter));

/** A seeded source of numbers from 0 to 1. */
export function seeded(seed: number) {
  let state = seed;
  return () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return (Math.imul(state ^ (state >>> 16), 0x45d9f3b) >>> 0) / 2 ** 32;
  };
}

/** A summary and its parent's copy, which feeds the parent's own summary. */
export class Link {
  readonly summary: Summary;
  readonly copy: SummaryCopy;

  constructor(
    readonly budget: number,
    readonly parent?: Link,
    most = budget,
  ) {
    this.summary = new Summary(budget, most);
    this.copy = new SummaryCopy(most);
  }

  add(filter: unknown) {
    for (const region of regionsFor(filter)) this.summary.add(region);
  }

  remove(filter: unknown) {
    for (const region of regionsFor(filter)) this.summary.remove(region);
  }

  send() {
    const change = this.copy.apply(encodeDelta(this.summary.take()));
    for (const region of change.added) this.parent?.summary.add(region);
    for (const region of change.removed) this.parent?.summary.remove(region);
    return change;
  }

  settle(compactions = 4) {
    for (let i = 0; i < compactions; i++) Array.from(this.summary.compact());
    return this.send();
  }

  passes(events: object[]) {
    const marks = new Uint8Array(events.length);
    this.copy.select(blockOf(events), marks);
    return Array.from(marks, (mark) => mark === 1);
  }

  /** The fraction of the events that take the link. */
  fraction(events: object[]) {
    return this.passes(events).filter(Boolean).length / events.length;
  }
}
