import { wallOffset } from '../core/clock.js';
import { allOf } from '../core/collect.js';
import type { LogContext } from '../log/journal.js';
import type { SourceTable } from '../log/source-table.js';
import type { Member } from '../roster/roster.js';
import type { Routes } from '../roster/routes.js';
import type { CopiedBatch, CopyAnswer, CopyRequest } from './copies.js';
import { chunksOf, type PackedValue, packValue, sourcesOf } from './packed-value.js';
import type { Placement } from './placement.js';
import type { Store, StoredValue } from './store.js';
import type { ValueEntry } from './value-file.js';
import type { ValueLog } from './value-log.js';
import type { WriteOutcome } from './write.js';

/** The bytes of batches in one message. */
const MESSAGE_BYTES = 1024 * 1024;

/** What an owner has done with some writes. */
export interface Applied {
  /** Every item that they name. */
  readonly items: StoredValue[];
  /** The batches of new values, in which an expiry is an elapsed time, and the items that are in none. */
  readonly batches: CopiedBatch[];
  readonly others: StoredValue[];
}

/**
 * Sends values to other brokers and to the journal. No value leaves before the journal has its event. So whoever
 * holds a copy, and takes a resent write for a repeat, can count on subscribers getting the event.
 */
export class Replicator {
  /** The brokers whose last answer was that they are full. */
  private readonly full = new Set<Member>();

  constructor(
    private readonly context: LogContext,
    private readonly routes: Pick<Routes, 'call'>,
    private readonly sources: Pick<SourceTable, 'whenStored'>,
    private readonly store: Store,
    private readonly placement: () => Placement,
    /** Counts entries, and gives the log that they belong in. Nothing without a journal. */
    private readonly logFor: (entries: readonly ValueEntry[]) => ValueLog | undefined,
  ) {}

  /** Values go to replicas, or to the journal. */
  get keepsCopies(): boolean {
    return this.context.journal !== undefined || this.placement().replicas.length > 0;
  }

  /** A replica has no room, so values should not grow. */
  get replicaFull(): boolean {
    return this.full.size > 0 && this.placement().replicas.some((replica) => this.full.has(replica));
  }

  /** Asks the full replicas whether they have room again. */
  probe(): void {
    const { replicas, digest } = this.placement();
    for (const member of this.full) {
      if (replicas.includes(member)) this.send(member, { batches: [], copies: [] }, 0, digest, () => {});
      else this.full.delete(member);
    }
  }

  /** A write is `done` only when the replicas and the journal have all confirmed its values. */
  replicate({ items, batches, others }: Applied, done: (outcome: WriteOutcome) => void): void {
    const { journal, clock } = this.context;
    const before = this.placement();
    const offset = wallOffset(clock);
    const copies = this.keepsCopies ? Array.from(new Set(others), (item) => packValue(item, offset)) : [];
    if (journal !== undefined) for (const item of items) this.store.setJournalled(item, true);
    for (const batch of batches) batch.expires &&= batch.expires + offset;
    const entries = journal === undefined ? [] : [...batches, ...chunksOf(copies)];
    const log = this.logFor(entries);
    this.sources.whenStored([...sourcesOf(copies), ...batches.map(({ source }) => source)], () => {
      const placement = this.placement();
      const { replicas, digest } = placement;
      const parts = replicas.length === 0 || before.replicas.length === 0 ? [] : partsOf(batches, copies);
      // A key that has changed owners meanwhile must be confirmed by the new one.
      // What was left out for want of replicas is missing on those that have come since.
      const moved =
        placement !== before &&
        (before.replicas.length === 0 || items.some(({ bucket }) => !placement.owns(bucket)));
      const finish = allOf<boolean>(replicas.length * parts.length + 1, true, (ok) =>
        done(ok && !moved ? 'done' : 'retry'),
      );
      for (const replica of replicas)
        for (const part of parts) this.send(replica, part, offset, moved ? undefined : digest, finish);
      if (log === undefined) finish(true);
      else log.append(entries, () => finish(true));
    });
  }

  /** Copies the items as they are when each chunk goes. One chunk at a time neither fills the link nor holds up events. */
  push(
    to: Member,
    items: Iterable<StoredValue>,
    lease: number | undefined,
    done: (ok: boolean) => void,
  ): void {
    const offset = wallOffset(this.context.clock);
    const chunks = chunksOf(
      (function* () {
        for (const item of items) yield packValue(item, offset);
      })(),
    );
    const next = (ok: boolean): void => {
      const copies: PackedValue[] | undefined = ok ? chunks.next().value : undefined;
      if (copies === undefined) done(ok);
      else
        this.sources.whenStored(sourcesOf(copies), () =>
          this.send(to, { batches: [], copies }, offset, lease, next),
        );
    };
    next(true);
  }

  /** Stores owned items whole: for a checkpoint, or because they came here in another way than by a write. */
  journal(items: readonly StoredValue[], done: () => void): void {
    const offset = wallOffset(this.context.clock);
    const values = items.map((item) => packValue(item, offset));
    for (const item of items) this.store.setJournalled(item, true);
    const entries = [...chunksOf(values)];
    const log = this.logFor(entries);
    this.sources.whenStored(sourcesOf(values), () => log?.append(entries, done));
  }

  private send(
    to: Member,
    part: CopyPart,
    offset: number,
    lease: number | undefined,
    done: (ok: boolean) => void,
  ): void {
    const { timers, clock } = this.context;
    const request: CopyRequest = { t: 'copy', ...part, lease, wall: clock.now() + offset };
    this.routes.call<CopyAnswer>(to, request, timers.query, (outcome) => {
      const answer = 'answer' in outcome && outcome.answer;
      if (answer === 'full') this.full.add(to);
      else if (answer) this.full.delete(to);
      done(answer !== false);
    });
  }
}

type CopyPart = Pick<CopyRequest, 'batches' | 'copies'>;

/** Cuts what is to be copied into messages of a modest size. */
function partsOf(batches: readonly CopiedBatch[], values: readonly PackedValue[]): CopyPart[] {
  const parts: CopyPart[] = [];
  let room = 0;
  for (const batch of batches) {
    if (room <= 0) {
      parts.push({ batches: [], copies: [] });
      room = MESSAGE_BYTES;
    }
    parts[parts.length - 1].batches.push(batch);
    room -= batch.bytes.length;
    for (const extra of batch.extras ?? []) room -= extra?.length ?? 0;
  }
  for (const copies of chunksOf(values)) parts.push({ batches: [], copies });
  return parts;
}
