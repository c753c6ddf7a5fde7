import { allOf, listFor } from '../core/collect.js';
import type { LogContext } from '../log/journal.js';
import type { Source } from '../log/source.js';
import type { Peer } from '../overlay/peer.js';
import { type CopyRequest, chunksOf, toJournal, versionOf } from './packed-value.js';
import type { Placement } from './placement.js';
import type { StoredValue } from './store.js';
import type { WriteOutcome } from './write.js';

/** Sends an owner's values to its replicas and the journal. A write is `done` only when all have confirmed. */
export class Replicator {
  constructor(
    private readonly context: LogContext,
    private readonly placement: () => Placement,
  ) {}

  /** @param sources Where the changes were published. The journal must have those events too. */
  replicate(
    changed: StoredValue[][],
    sources: readonly Source[],
    done: (outcome: WriteOutcome) => void,
  ): void {
    const { mesh, journal, timers } = this.context;
    const placement = this.placement();
    const items = placement.neighbors.length > 0 || journal ? new Set(changed.flat()) : [];
    const byReplica = new Map<Peer, StoredValue[]>();
    for (const item of items)
      for (const replica of placement.of(item.bucket).replicas) listFor(byReplica, replica).push(item);
    const messages = [...byReplica].flatMap(([peer, held]) =>
      [...chunksOf(held)].map((copies) => ({ peer, copies })),
    );
    const finish = allOf<WriteOutcome>(messages.length + (journal ? 1 : 0), 'done', done);
    for (const { peer, copies } of messages) {
      const request: CopyRequest = { t: 'copy', copies, leased: true };
      mesh.call(peer, request, timers.query, (outcome) => finish('answer' in outcome ? 'done' : 'retry'));
    }
    if (journal === undefined) return;
    const values = [...items].map(toJournal);
    Promise.all([journal.storeValues(values, versionOf), ...sources.map((source) => source.stored)]).then(
      () => finish('done'),
      () => finish('retry'),
    );
  }
}
