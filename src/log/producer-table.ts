import { badMessage } from '../broker/wire/fields.js';
import { RecentMap } from '../core/recent-map.js';
import type { EventBlock } from '../match/event-block.js';
import type { Position } from '../protocol/messages.js';
import type { Router } from '../routing/router.js';
import { splitBlock } from './block-bytes.js';
import type { Context } from './context.js';
import type { Dependency } from './record-batch.js';
import type { Source } from './source.js';

/** Publishers remembered, each on each stream. */
const REMEMBERED = 100_000;
/** A larger publish becomes several runs, so that logs, links and replay handle pieces of one size. */
export const RUN_BYTES = 512 * 1024;
/** Runs of numbers remembered for each. */
const MAX_RANGES = 256;
const MAIN_LANE = '';

export interface Publish {
  readonly stream: string;
  readonly publisher: string;
  readonly first: number;
  readonly events: EventBlock;
  readonly radius: number | undefined;
  /** The publisher's last acknowledged event, which may have gone through another broker. */
  readonly after: Position | undefined;
}

/** What this broker has taken from one publisher on one stream. */
export interface ProducerState {
  readonly lane: string;
  readonly position: Position;
  readonly stored: Promise<void> | undefined;
  /** The first and last of each run of numbers taken, rising. Keyed events and refusals lie between them. */
  readonly taken: number[];
  readonly after: Position | undefined;
}

/** Turns unkeyed publishes into runs, once each and in each publisher's order, across connections and brokers. */
export class ProducerTable {
  private readonly receipts = new RecentMap<string, ProducerState>(REMEMBERED);

  /** Receipts whose connection has gone, oldest first. */
  private readonly orphans: { key: string; receipt: ProducerState; at: number }[] = [];

  constructor(
    private readonly context: Context,
    private readonly router: Router,
  ) {}

  /** A publisher's connection has gone. It is remembered for as long as its events are, in case it resends. */
  release(publisher: string, stream: string): void {
    const key = keyOf(publisher, stream);
    const receipt = this.receipts.get(key);
    if (receipt !== undefined && this.orphans.length < REMEMBERED)
      this.orphans.push({ key, receipt, at: this.context.clock.now() });
  }

  repair(): void {
    const expiry = this.context.clock.now() - 2 * this.context.timers.replayWindow;
    const young = this.orphans.findIndex(({ at }) => at >= expiry);
    for (const { key, receipt } of this.orphans.splice(0, young < 0 ? this.orphans.length : young))
      if (this.receipts.get(key) === receipt) this.receipts.delete(key);
  }

  /** Returns nothing, and has taken nothing, if the source cannot accept yet. */
  take({ stream, publisher, first, events, radius, after }: Publish): ProducerState | undefined {
    const { sources, directory } = this.router;
    const key = keyOf(publisher, stream);
    const last = this.receipts.get(key);
    const high = first + events.count - 1;
    const taken = last?.taken ?? [];
    if (last !== undefined && first <= taken[taken.length - 1]) {
      if (taken.some((low, i) => i % 2 === 0 && first >= low && high <= taken[i + 1])) return last;
      // Subscribers would take these events for repeats.
      throw badMessage(`Later numbers than ${first} have been published, so these events need new ones.`);
    }
    const known =
      after?.[0] === last?.position[0] ||
      (after?.[0] === last?.after?.[0] && after?.[1] === last?.after?.[1]);
    const left = after && !known ? directory.get(after[0]) : undefined;
    const moved = after !== undefined && !known && (left?.stream ?? stream) === stream;
    // If the broker that it left is cut off, its events here wait for that one's, and nobody else's should.
    const waits = moved && left !== undefined && left.stoppedAt === undefined;
    const lane = waits ? (sources.get(left.id)?.lane ?? left.id) : (last?.lane ?? MAIN_LANE);
    const source = sources.open(stream, lane);
    if (!source.accepting) return undefined;
    let follows = this.earlier(source, [moved ? after : undefined, last?.position]);
    let number = first;
    let position: Position = [source.id, 0];
    for (const part of splitBlock(events, RUN_BYTES)) {
      position = sources.append(source, {
        events: part,
        publisher,
        first: number,
        radius,
        after: follows,
        keyed: undefined,
      });
      follows = undefined;
      number += part.count;
    }
    if (taken.at(-1) === first - 1) taken[taken.length - 1] = high;
    else if (taken.push(first, high) > 2 * MAX_RANGES) taken.splice(0, 2);
    const receipt = { lane, position, stored: source.stored, taken, after: after ?? last?.after };
    this.receipts.set(key, receipt);
    return receipt;
  }

  private earlier(source: Source, positions: (Position | undefined)[]): Dependency[] | undefined {
    const others = positions.flatMap((position) => {
      const dependency = position && position[0] !== source.id && this.router.sources.dependency(position);
      return dependency ? [dependency] : [];
    });
    return others.length > 0 ? others : undefined;
  }
}

function keyOf(publisher: string, stream: string): string {
  return `${publisher} ${stream}`;
}
