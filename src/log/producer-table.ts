import { RecentMap } from '../core/recent-map.js';
import type { EventBlock } from '../match/event-block.js';
import type { BrokerContext } from '../protocol/context.js';
import { RangecastError } from '../protocol/errors.js';
import type { Position } from '../protocol/messages.js';
import { splitBlock } from './block-bytes.js';
import { BATCH_BYTES, type Dependency } from './record-batch.js';
import type { Source } from './source.js';
import type { SourceDirectory } from './source-directory.js';
import { isSourceId } from './source-info.js';
import type { SourceTable } from './source-table.js';

/** Publishers remembered, each on each stream. */
const REMEMBERED = 100_000;
/** Ranges of numbers remembered for each. */
const MAX_RANGES = 256;
const MAIN_PARTITION = '';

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
  readonly partition: string;
  readonly position: Position;
  readonly stored: Promise<void> | undefined;
  /** The first and last of each range of numbers taken, rising. Numbers in between were keyed or refused. */
  readonly taken: number[];
  readonly after: Position | undefined;
}

/** Turns unkeyed publishes into record batches, once each and in each publisher's order, across connections and brokers. */
export class ProducerTable {
  private readonly producers = new RecentMap<string, ProducerState>(REMEMBERED);

  /** Publishers whose connection has gone, oldest first. */
  private readonly disconnected: { key: string; state: ProducerState; at: number }[] = [];

  constructor(
    private readonly context: BrokerContext,
    private readonly sources: SourceTable,
    private readonly directory: SourceDirectory,
  ) {}

  /** A publisher's connection has gone. It is remembered for as long as its events are, in case it resends. */
  release(publisher: string, stream: string): void {
    const key = keyOf(publisher, stream);
    const state = this.producers.get(key);
    if (state !== undefined && this.disconnected.length < REMEMBERED)
      this.disconnected.push({ key, state, at: this.context.clock.now() });
  }

  tick(): void {
    const expiry = this.context.clock.now() - 2 * this.context.timers.replayWindow;
    const young = this.disconnected.findIndex(({ at }) => at >= expiry);
    for (const { key, state } of this.disconnected.splice(0, young < 0 ? this.disconnected.length : young))
      if (this.producers.get(key) === state) this.producers.delete(key);
  }

  /** Begins the source that a publish will go to. */
  prepare({ stream, publisher, after }: Pick<Publish, 'stream' | 'publisher' | 'after'>): void {
    this.sources.open(
      stream,
      this.place(stream, after, this.producers.get(keyOf(publisher, stream))).partition,
    );
  }

  /** Returns nothing, and has taken nothing, if the source cannot accept yet. */
  append({ stream, publisher, first, events, radius, after }: Publish): ProducerState | undefined {
    const { sources } = this;
    const key = keyOf(publisher, stream);
    const last = this.producers.get(key);
    const high = first + events.count - 1;
    const taken = last?.taken ?? [];
    if (last !== undefined && first <= taken[taken.length - 1]) {
      if (taken.some((low, i) => i % 2 === 0 && first >= low && high <= taken[i + 1])) return last;
      // Subscribers would take these events for repeats.
      throw new RangecastError(
        'bad_message',
        `Later numbers than ${first} have been published, so these events need new ones.`,
      );
    }
    const { partition, moved, unknown } = this.place(stream, after, last);
    const source = sources.open(stream, partition);
    if (!source.accepting) return undefined;
    const cited = unknown ? undefined : moved ? after : this.ifSilent(last?.after, stream);
    let follows = this.earlier(source, [cited, last?.position]);
    if (unknown && after) follows = [...(follows ?? []), [after[0], after[1], 'unknown']];
    const takenFrom = taken.at(-1) === first - 1 ? taken[taken.length - 2] : first;
    let number = first;
    for (const part of splitBlock(events, BATCH_BYTES)) {
      sources.append(source, {
        events: part,
        publisher,
        first: number,
        takenFrom: takenFrom < number ? takenFrom : undefined,
        radius,
        after: follows,
        keyed: undefined,
      });
      follows = undefined;
      number += part.count;
    }
    if (taken.at(-1) === first - 1) taken[taken.length - 1] = high;
    else if (taken.push(first, high) > 2 * MAX_RANGES) taken.splice(0, 2);
    const position: Position = [source.id, source.position];
    const state = { partition, position, stored: source.stored, taken, after: after ?? last?.after };
    this.producers.set(key, state);
    return state;
  }

  /** The partition for a publisher's next events, whether it has `moved` here, and whether from an `unknown` source. */
  private place(
    stream: string,
    after: Position | undefined,
    last: ProducerState | undefined,
  ): { partition: string; moved: boolean; unknown: boolean } {
    const { sources, directory } = this;
    const known =
      after?.[0] === last?.position[0] ||
      (after?.[0] === last?.after?.[0] && after?.[1] === last?.after?.[1]);
    const left = after && !known ? directory.get(after[0]) : undefined;
    const moved = after !== undefined && !known && (left?.stream ?? stream) === stream;
    // If the broker that it left is cut off, its events here wait for that one's, and nobody else's should.
    const waits = moved && isSourceId(after[0]) && left?.stoppedAt === undefined;
    const partition = waits
      ? (sources.get(after[0])?.partition ?? after[0])
      : (last?.partition ?? MAIN_PARTITION);
    return { partition, moved, unknown: waits && left === undefined };
  }

  /** A position is cited again while its source is silent, for readers that began after the batch that first cited it. */
  private ifSilent(position: Position | undefined, stream: string): Position | undefined {
    const info = position && this.directory.find(position[0], stream);
    if (info === undefined || info.stoppedAt !== undefined) return undefined;
    const { clock, timers } = this.context;
    return clock.now() - info.heardAt > 2 * timers.heartbeat ? position : undefined;
  }

  private earlier(source: Source, positions: (Position | undefined)[]): Dependency[] | undefined {
    const others = positions.flatMap((position) => {
      const dependency = position && position[0] !== source.id && this.sources.dependency(position);
      return dependency ? [dependency] : [];
    });
    return others.length > 0 ? others : undefined;
  }
}

function keyOf(publisher: string, stream: string): string {
  return `${publisher} ${stream}`;
}
