/**
 * Which journal this is, whose it is, and how much of it is left. The values stream holds two markers, and
 * the description of the events stream a stamp, so the loss of either stream shows.
 */

import { randomUUID } from 'node:crypto';
import type { StreamInfo } from 'nats';
import type { JournalState } from '../../log/journal.js';
import { getStored, manage, storeAfter } from '../connection/jetstream-api.js';
import type { NatsClient } from '../connection/nats-client.js';
import { packMarker, unpackMarker } from './records.js';

export interface JournalNames {
  readonly name: string;
  readonly eventStream: string;
  readonly valueStream: string;
  readonly prefix: string;
}

interface Identity {
  readonly id: string;
  /** The stamp of the events stream that belongs to this id. */
  readonly events: string;
  /** Entries before this time have been lost, or came before the journal. */
  readonly lostUntil: number;
}

interface SeenIdentity extends Identity {
  /** The number of the newest record then. */
  readonly last: number;
}

/** The stream's time of creation, written down because the server's own record of it may change on a restart. */
const STAMP = /rangecast journal of (\d\S+Z)/;

/** The journal has been claimed by another mesh. */
export class ForeignJournalError extends Error {}

export class JournalIdentity {
  #seen: SeenIdentity | undefined;

  constructor(
    private readonly nats: NatsClient,
    private readonly names: JournalNames,
    private readonly mesh: string | undefined,
  ) {}

  /** As of the last inspection. */
  get id(): string | undefined {
    return this.#seen?.id;
  }

  /** Claims the journal and gives it an id, where that is still to do. */
  async inspect(): Promise<JournalState> {
    await this.checkClaim();
    for (;;) {
      // Read in this order, each is at least as new as the one before.
      const seen = this.#seen;
      const marker = await this.#read<Identity>('identity');
      const { stamp, state } = await this.#stampedEvents();
      const { messages, last_seq: last } = state;
      const identity = identify(marker?.content, seen, stamp, last);
      if (identity !== marker?.content && !(await this.#write('identity', identity, marker?.seq))) continue;
      this.#seen = { ...identity, last };
      const first = messages === 0 ? last + 1 : state.first_seq;
      // An entry is older than its record, so nothing dropped is as late as this.
      const oldest = (messages === 0 ? Date.now() : Date.parse(state.first_ts)) + 1;
      return {
        id: identity.id,
        first,
        last,
        keptSince: Math.max(identity.lostUntil, first > 1 ? oldest : 0),
      };
    }
  }

  /** The first mesh that has a name claims the journal. Throws if that was another. */
  async checkClaim(): Promise<void> {
    const { mesh } = this;
    let owner = (await this.#read<string>('mesh'))?.content;
    while (owner === undefined && mesh !== undefined) {
      owner = (await this.#write('mesh', mesh)) ? mesh : (await this.#read<string>('mesh'))?.content;
    }
    if (owner === mesh) return;
    const ours = mesh === undefined ? 'has no name' : `is "${mesh}"`;
    throw new ForeignJournalError(
      `the journal "${this.names.name}" belongs to the mesh "${owner}", and this broker's mesh ${ours}; ` +
        'give each mesh a journal of its own with --journal-name',
    );
  }

  /** Brokers that stamp a stream at the same time write the same stamp. */
  #stampedEvents(): Promise<{ stamp: string; state: StreamInfo['state'] }> {
    const { eventStream } = this.names;
    return manage(this.nats, async ({ streams }) => {
      const { config, created, state } = await streams.info(eventStream);
      const { description = '' } = config;
      const stamp = STAMP.exec(description)?.[1];
      if (stamp !== undefined) return { stamp, state };
      await streams.update(eventStream, {
        description: `${description} rangecast journal of ${created}`.trim(),
      });
      return { stamp: created, state };
    });
  }

  async #read<T>(marker: string): Promise<{ seq: number; content: T } | undefined> {
    const message = await getStored(this.nats, this.names.valueStream, {
      last_by_subj: this.#subject(marker),
    });
    return message && { seq: message.seq, content: unpackMarker(message.data) as T };
  }

  /** False if another broker has written the marker first. */
  async #write(marker: string, content: unknown, previous = 0): Promise<boolean> {
    return (await storeAfter(this.nats, this.#subject(marker), packMarker(content), previous)) !== undefined;
  }

  #subject(marker: string): string {
    return `${this.names.prefix}.values.${marker}`;
  }
}

/** What the marker should say, given the events stream as it is now. That is `stored` itself if it is right. */
function identify(
  stored: Identity | undefined,
  seen: SeenIdentity | undefined,
  events: string,
  last: number,
): Identity {
  // Record numbers have gone back, as when the store is restored from a backup, and will be used again.
  const rewound = seen !== undefined && seen.id === stored?.id && seen.events === events && last < seen.last;
  const created = Date.parse(events) + 1;
  const lossKnownTo = (earlier: Identity | undefined): number =>
    earlier === undefined ? 0 : earlier.events === events ? earlier.lostUntil : created;
  // A new journal cannot tell whether a mesh ran before it, without one or with one that has been emptied.
  const began = stored === undefined && last === 0 ? created : 0;
  const lostUntil = Math.max(began, lossKnownTo(stored), lossKnownTo(seen), rewound ? Date.now() + 1 : 0);
  if (stored?.events !== events || rewound) return { id: randomUUID(), events, lostUntil };
  return lostUntil > stored.lostUntil ? { ...stored, lostUntil } : stored;
}
