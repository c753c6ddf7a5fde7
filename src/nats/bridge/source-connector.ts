import type { Msg } from 'nats';
import type { Client } from '../../client/node.js';
import type { BatchQueue } from '../../core/batch-queue.js';
import { asBuffer } from '../../core/bytes.js';
import { type ErrorCode, RangecastError } from '../../protocol/errors.js';
import { failuresOf } from '../connection/jetstream-api.js';
import { type Bundle, Bundler } from './bundle.js';
import { type BridgeContext, ITEM_OVERHEAD_BYTES } from './context.js';
import { headersOf } from './message-headers.js';
import type { InRoute } from './options.js';
import { DEAD_LETTER_HEADER, ORIGIN_HEADER, originOf, RELAY_PREFIX, routePrefix } from './origin.js';
import { type PayloadReader, payloadReader } from './payload.js';
import { isSystemSubject, SubjectPattern, startsWithWildcard } from './subjects.js';

/** Refusals that are the fault of some event in a batch. */
const EVENT_FAULTS: ReadonlySet<ErrorCode> = new Set(['bad_event', 'bad_key', 'too_large', 'too_deep']);
/** Tells an event that the token does not cover from a stream that it does not cover. Both are `forbidden`. */
const OUTSIDE_TOKEN = /is outside this token's filter\.$/;

const ORIGIN = ORIGIN_HEADER.toLowerCase();
const DEAD_LETTER = DEAD_LETTER_HEADER.toLowerCase();

/** For a reader that must answer NATS. Each message gets one of these calls. */
export interface MessageOutcomes {
  /** The mesh has it. */
  passed(message: Msg): void;
  /** It is not meant for the mesh. */
  skipped(message: Msg): void;
  /** It cannot enter the mesh. The reader counts it and sends the dead letter. */
  rejected(message: Msg, error: unknown): void;
}

/** The mesh's end of an in-route: it decodes messages and publishes them, in order. */
export class SourceConnector {
  readonly pattern: SubjectPattern;
  readonly #queue: BatchQueue<Bundle>;
  readonly #bundler = new Bundler((bundle, bytes) => this.#queue.add(bundle, bytes + ITEM_OVERHEAD_BYTES));
  readonly #read: PayloadReader;
  readonly #origin: string;
  readonly #matchesSystemSubjects: boolean;
  /** Starts the subjects of the replies to this bridge. */
  readonly #inboxes: string;
  /** A connection has one publisher's name, so relayed events need their own. */
  readonly #clients = new Map<boolean, Promise<Client>>();

  constructor(
    private readonly context: BridgeContext,
    private readonly route: InRoute,
    private readonly outcomes?: MessageOutcomes,
  ) {
    this.pattern = new SubjectPattern(route.subject);
    this.#queue = context.queue((bundles) => this.#send(bundles));
    this.#read = payloadReader(route, this.pattern);
    this.#origin = originOf(context.name, route.stream);
    this.#inboxes = `${context.nats.inboxPrefix}.`;
    this.#matchesSystemSubjects = startsWithWildcard(this.pattern.subject);
  }

  /** The size of all that the mesh has not acknowledged yet. */
  get bytes(): number {
    return this.#queue.bytes + this.#bundler.bytes;
  }

  async connect(): Promise<void> {
    await this.#client(false);
  }

  /** Resolves when a reader who can wait should read more. */
  room(): Promise<void> {
    return this.#queue.roundEnded.until(() => !this.#queue.full);
  }

  drain(): Promise<void> {
    this.#bundler.seal();
    return this.#queue.roundEnded.until(() => this.#queue.idle);
  }

  take(message: Msg): void {
    const { context } = this;
    const { subject, data } = message;
    const headers = headersOf(message);
    const origin = headers.get(ORIGIN) ?? '';
    if (origin === this.#origin) {
      context.counters.looped++;
      this.outcomes?.passed(message);
    } else if (headers.has(DEAD_LETTER)) {
      context.counters.looped++;
      this.outcomes?.skipped(message);
    } else if (
      this.#matchesSystemSubjects &&
      (isSystemSubject(subject) || subject.startsWith(this.#inboxes))
    ) {
      this.outcomes?.skipped(message);
    } else {
      try {
        const json = this.#read(subject, headers, asBuffer(data));
        // A dead letter must hold the payload as it came.
        const keep =
          this.outcomes !== undefined || (json !== data && context.options.deadLetter !== undefined);
        this.#bundler.add(json, subject, origin !== '', keep ? message : undefined);
      } catch (error) {
        this.#reject(subject, data, message, error);
      }
    }
  }

  #client(relayed: boolean): Promise<Client> {
    const { context } = this;
    const client =
      this.#clients.get(relayed) ??
      context.connectMesh(relayed ? RELAY_PREFIX : routePrefix(context.name, this.pattern.subject));
    this.#clients.set(relayed, client);
    return client;
  }

  async #send(bundles: Bundle[]): Promise<void> {
    let left = bundles;
    /** The events of a refused bundle, which go one by one to find those at fault. */
    let singles: Bundle[] = [];
    await this.context.retry('publish to the mesh', async () => {
      await this.#publishSingly(singles);
      const failures = await failuresOf(left, (bundle) => this.#publish(bundle));
      left = failures.map(([bundle]) => bundle);
      for (const [bundle, error] of failures) {
        if (!isEventFault(error)) throw error;
        singles = bundle.split();
        left.shift();
        await this.#publishSingly(singles);
      }
    });
  }

  async #publish(bundle: Bundle): Promise<void> {
    const { stream, key, order, merge } = this.route;
    const client = await this.#client(bundle.relayed);
    await client.publishJson(stream, bundle.texts(), { key, order, merge });
    this.context.counters.in += bundle.count;
    for (const message of bundle.messages) if (message !== undefined) this.outcomes?.passed(message);
  }

  /** Removes each from the list once it is published or rejected, so that a retry goes on from there. */
  async #publishSingly(singles: Bundle[]): Promise<void> {
    for (; singles.length > 0; singles.shift()) {
      const [single] = singles;
      await this.#publish(single).catch((error) => {
        if (!isEventFault(error)) throw error;
        const [message] = single.messages;
        this.#reject(single.subjects, message?.data ?? single.json, message, error);
      });
    }
  }

  #reject(subject: string, payload: Uint8Array, message: Msg | undefined, error: unknown): void {
    if (this.outcomes !== undefined && message !== undefined) this.outcomes.rejected(message, error);
    else void this.context.reject(subject, this.route.stream, payload, error);
  }
}

function isEventFault(error: unknown): boolean {
  if (!(error instanceof RangecastError)) return false;
  return EVENT_FAULTS.has(error.code) || (error.code === 'forbidden' && OUTSIDE_TOKEN.test(error.message));
}
