import { wallOffset } from '../core/clock.js';
import { allOf, listFor } from '../core/collect.js';
import type { LogContext } from '../log/journal.js';
import type { SourceTable } from '../log/source-table.js';
import type { Peer } from '../overlay/peer.js';
import {
  type CopyRequest,
  chunksOf,
  type PackedValue,
  packValue,
  sourcesOf,
  toJournal,
  versionOf,
} from './packed-value.js';
import type { Placement } from './placement.js';
import type { StoredValue } from './store.js';
import type { WriteOutcome } from './write.js';

/**
 * Sends values to other brokers and to the journal. No value leaves before the journal has its event. So whoever
 * holds a copy, and takes a resent write for a repeat, can count on subscribers getting the event.
 */
export class Replicator {
  constructor(
    private readonly context: LogContext,
    private readonly sources: Pick<SourceTable, 'whenStored'>,
    private readonly placement: () => Placement,
  ) {}

  /** A write is `done` only when the replicas and the journal have all confirmed its values. */
  replicate(changed: StoredValue[][], done: (outcome: WriteOutcome) => void): void {
    const { journal, clock } = this.context;
    const items = journal || this.placement().neighbors.length > 0 ? [...new Set(changed.flat())] : [];
    const offset = wallOffset(clock);
    const values = items.map((item) => packValue(item, offset));
    for (const item of items) item.journalled = journal !== undefined;
    this.sources.whenStored(sourcesOf(values), () => {
      const placement = this.placement();
      const byReplica = new Map<Peer, PackedValue[]>();
      items.forEach(({ bucket }, i) => {
        for (const replica of placement.replicasOf(bucket)) listFor(byReplica, replica).push(values[i]);
      });
      const messages = [...byReplica].flatMap(([peer, held]) =>
        Array.from(chunksOf(held), (copies) => ({ peer, copies })),
      );
      // A key that has changed owners meanwhile has no replicas here, so its new owner must confirm it.
      const moved = items.some(({ bucket }) => !placement.owns(bucket));
      const finish = allOf<boolean>(messages.length + 1, true, (ok) => done(ok && !moved ? 'done' : 'retry'));
      for (const { peer, copies } of messages) this.call(peer, copies, offset, true, finish);
      this.store(values, finish);
    });
  }

  /** Copies the items as they are when each chunk goes. One chunk at a time neither fills the link nor holds up events. */
  push(peer: Peer, items: Iterable<StoredValue>, leased: boolean, done: (ok: boolean) => void): void {
    const offset = wallOffset(this.context.clock);
    const chunks = chunksOf(
      (function* () {
        for (const item of items) yield packValue(item, offset);
      })(),
    );
    const next = (ok: boolean): void => {
      const copies: PackedValue[] | undefined = ok ? chunks.next().value : undefined;
      if (copies === undefined) done(ok);
      else this.sources.whenStored(sourcesOf(copies), () => this.call(peer, copies, offset, leased, next));
    };
    next(true);
  }

  /** Stores items that reached this broker in another way than by a write, or that the journal has lost. */
  journal(items: readonly StoredValue[], done: () => void): void {
    const offset = wallOffset(this.context.clock);
    const values = items.map((item) => packValue(item, offset));
    for (const item of items) item.journalled = true;
    this.sources.whenStored(sourcesOf(values), () => this.store(values, done));
  }

  private call(
    peer: Peer,
    copies: PackedValue[],
    offset: number,
    leased: boolean,
    done: (ok: boolean) => void,
  ): void {
    const { mesh, timers, clock } = this.context;
    const request: CopyRequest = { t: 'copy', copies, leased, wall: clock.now() + offset };
    mesh.call<boolean>(peer, request, timers.query, (outcome) => done('answer' in outcome && outcome.answer));
  }

  private store(values: readonly PackedValue[], done: (ok: boolean) => void): void {
    const { journal, clock } = this.context;
    const finish = (ok: boolean) => (): void => clock.soon(() => done(ok));
    if (journal === undefined) done(true);
    else journal.storeValues(values.map(toJournal), versionOf).then(finish(true), finish(false));
  }
}
