import { BatchQueue } from '../../core/batch-queue.js';
import { systemClock } from '../../core/clock.js';
import type { Logger } from '../../core/logger.js';
import type { JournalState } from '../../log/journal.js';
import { backlogReason, checkJournalSettings, WRITE_OVERHEAD_BYTES } from '../../log/journal-limits.js';
import { RangecastError } from '../../protocol/errors.js';
import {
  API_ERROR,
  apiErrorCode,
  explain,
  isForbidden,
  requireJetStream,
  unless,
} from '../connection/jetstream-api.js';
import type { NatsClient } from '../connection/nats-client.js';
import type { JournalSettings } from '../types.js';
import { ForeignJournalError, JournalIdentity, type JournalNames } from './identity.js';
import { ensureStreams, UnfitStreamError } from './streams.js';
import { ValueSpace } from './value-space.js';

const MAX_RECORD_BYTES = 1024 * 1024;
/** `max_payload` counts headers. */
const HEADER_BYTES = 128;

/** The journal's two JetStream streams, and whether writes to them are getting through. */
export class JournalStorage implements JournalNames {
  readonly name: string;
  readonly eventStream: string;
  readonly valueStream: string;
  readonly prefix: string;
  readonly identity: JournalIdentity;
  readonly valueSpace: ValueSpace;
  #keepPreparing: Promise<void> | undefined;
  #preparing: Promise<void> | undefined;
  #prepared = false;
  /** Why each piece of work that is being tried again last failed. */
  readonly #failures = new Map<object, string>();
  #backlog = 0;
  /** The largest message that the streams take. */
  #maxMessage = Infinity;

  constructor(
    readonly nats: NatsClient,
    private readonly settings: JournalSettings,
    mesh: string | undefined,
    private readonly log: Logger,
  ) {
    checkJournalSettings(settings);
    checkReplicas(settings);
    const name = settings.name ?? 'rangecast';
    this.name = name;
    this.eventStream = `${name}-events`;
    this.valueStream = `${name}-values`;
    this.prefix = `_RANGECAST.${name}`;
    this.identity = new JournalIdentity(nats, this, mesh);
    this.valueSpace = new ValueSpace(nats, this.valueStream);
  }

  /** A phrase; empty while the journal is writable. */
  get unwritableReason(): string {
    if (!this.nats.up) return this.nats.downReason;
    for (const failure of this.#failures.values()) return failure;
    if (!this.#prepared) return 'its JetStream streams are not set up yet';
    return backlogReason(this.#backlog);
  }

  /** The most that one record may hold. */
  get room(): number {
    return Math.min(this.nats.maxPayload, this.#maxMessage, MAX_RECORD_BYTES) - HEADER_BYTES;
  }

  /** Throws if the server is up and cannot hold a journal with these settings. */
  async open(): Promise<void> {
    await this.nats.open();
    if (this.nats.up) await requireJetStream(this.nats);
    await this.#prepare().catch((error) => {
      // 503 is a cluster that has yet to choose its leader. A full store may have room later.
      const passing = error.api_error?.code === 503 || apiErrorCode(error) === API_ERROR.accountFull;
      const unfit = error instanceof ForeignJournalError || error instanceof UnfitStreamError;
      const refused = unfit || isForbidden(error) || (error.api_error !== undefined && !passing);
      if (refused) throw new Error(`Cannot set up the journal: ${explain(this.nats, error)}`);
    });
    // A server that comes back may have lost its store, or JetStream itself.
    this.nats.onUp(() => this.#prepareAgain());
    if (!this.#prepared) this.#prepareAgain();
  }

  /** A queue whose rounds take all that is waiting, which the backlog bounds. `write` must not reject. */
  queue<T>(write: (round: T[]) => Promise<void>): BatchQueue<T> {
    const send = (round: T[], done: () => void): void => void write(round).then(done);
    return new BatchQueue({ clock: systemClock, roundBytes: Infinity, linger: true, send });
  }

  /** Counts a write in the backlog until it is settled. */
  async countInBacklog(bytes: number, settled: Promise<void>): Promise<void> {
    const size = bytes + WRITE_OVERHEAD_BYTES;
    this.#backlog += size;
    try {
      await settled;
    } finally {
      this.#backlog -= size;
    }
  }

  /** Repeats a write until it succeeds. Rejects only when the journal is closed. */
  retry(write: () => Promise<unknown>): Promise<void> {
    const work = async (): Promise<void> => {
      if (!this.#prepared) await this.#prepare();
      await write();
    };
    const failed = (error: unknown): void => {
      const reason = explain(this.nats, error);
      if (![...this.#failures.values()].includes(reason)) {
        this.log.error({ reason }, 'cannot write to the journal; still trying');
      }
      this.#failures.set(write, reason);
      this.#prepared = false;
    };
    return this.nats.retry('journal', work, failed).finally(() => this.#failures.delete(write));
  }

  /** Runs a read or a deletion, with no retry. */
  async readOnce<T>(read: () => Promise<T>): Promise<T> {
    try {
      if (!this.#prepared) await this.#prepare();
      return await read();
    } catch (error) {
      throw new RangecastError(
        'journal_unavailable',
        `Cannot read the journal: ${explain(this.nats, error)}`,
      );
    }
  }

  inspect(): Promise<JournalState> {
    return this.readOnce(async () => {
      try {
        return await this.identity.inspect();
      } catch (error) {
        if (!(error instanceof ForeignJournalError) && apiErrorCode(error) !== API_ERROR.noStream)
          throw error;
        this.#prepareAgain();
        await this.#prepare();
        return this.identity.inspect();
      }
    });
  }

  /** Keeps trying in the background, so that `unwritableReason` tells how it goes. */
  #prepareAgain(): void {
    this.#prepared = false;
    this.#keepPreparing ??= this.retry(async () => {})
      .catch(() => {})
      .finally(() => {
        this.#keepPreparing = undefined;
      });
  }

  #prepare(): Promise<void> {
    this.#preparing ??= this.#setUp().finally(() => {
      this.#preparing = undefined;
    });
    return this.#preparing;
  }

  async #setUp(): Promise<void> {
    // First, so that a broker of another mesh changes no setting.
    await this.identity.checkClaim().catch(unless(API_ERROR.noStream));
    this.#maxMessage = await ensureStreams(this.nats, this, this.settings);
    await this.identity.inspect();
    await this.valueSpace.refresh();
    this.#prepared = true;
  }
}

function checkReplicas({ replicas }: JournalSettings): void {
  if (replicas !== undefined && ![1, 2, 3, 4, 5].includes(replicas)) {
    throw new Error('The journal can have 1 to 5 replicas');
  }
}
