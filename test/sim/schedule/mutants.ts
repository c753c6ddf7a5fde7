/** Ways to take a safeguard out of the product, to show that schedules and oracles notice. Each returns its undo. */

import { GroupCursor } from '../../../src/consume/group-cursor.js';
import { KeyVisits } from '../../../src/fences/key-visits.js';
import { Checkpointer } from '../../../src/store/checkpointer.js';
import { JournalSync } from '../../../src/store/journal-sync.js';
import { EXPIRY, Owner } from '../../../src/store/owner.js';
import { ValueService } from '../../../src/store/value-service.js';

/** Replaces a method by a function of its object, the original and its arguments. */
function replace({ prototype }, name: string, by: (self, original, ...rest) => unknown): () => void {
  const original = prototype[name];
  prototype[name] = function (...rest) {
    return by(this, original.bind(this), ...rest);
  };
  return () => {
    prototype[name] = original;
  };
}

export const MUTANTS = {
  /** Only the time of day tells what a cursor is owed from sources that it does not list. */
  clock: () =>
    replace(GroupCursor, 'issue', (_self, issue) => {
      const cursor = issue();
      return cursor && { ...cursor, era: undefined, journal: undefined };
    }),

  /** A leaving broker counts on its replicas, and does not mind if those are leaving too. */
  drain: () =>
    replace(ValueService, 'retire', ({ handover }, _retire, done) => {
      handover.retired = true;
      done();
    }),

  /** An expiry is a deletion like any other, made when it is due, also in a split. */
  expiry: () => {
    const undos = [
      replace(Owner, 'apply', ({ context }, apply, writes, done) => {
        const stamp = context.mesh.versions.next();
        const deletion = (write) => ({ ...write, stamp, publisher: `expiry-${stamp}` });
        return apply(
          writes.map((write) => (write.publisher === EXPIRY ? deletion(write) : write)),
          done,
        );
      }),
      replace(ValueService, 'tick', (self, tick) => {
        const { detector } = self;
        self.detector = { recentlySplit: false };
        tick();
        self.detector = detector;
      }),
    ];
    return () => {
      for (const undo of undos) undo();
    };
  },

  /** What a key is inside of stays on its owner, and is neither copied nor journalled. */
  visits: () => {
    const text = Object.getOwnPropertyDescriptor(KeyVisits.prototype, 'text');
    Object.defineProperty(KeyVisits.prototype, 'text', { get: () => undefined });
    return () => void Object.defineProperty(KeyVisits.prototype, 'text', text);
  },

  /** A checkpoint supersedes the files before it without writing the values again. */
  checkpoint: () =>
    replace(Checkpointer, 'write', (self, write, log) => {
      const { replicator } = self;
      self.replicator = { journal: (_items, done) => done() };
      return write(log).finally(() => {
        self.replicator = replicator;
      });
    }),

  /** A broker reads the journal when it starts, and not when it inherits keys. */
  heir: () =>
    replace(JournalSync, 'read', (self, read, review) => {
      if (self.catalog === undefined) return read(review);
      self.unread.clear();
      self.resolved = self.detector.resolved;
    }),
};
