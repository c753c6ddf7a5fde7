import type { Msg } from 'nats';
import type { Client } from '../client/node.js';
import { type ErrorCode, RangecastError } from '../protocol/errors.js';
import type { BridgeContext } from './context.js';
import { Conveyor } from './conveyor.js';
import type { InRoute } from './options.js';
import { DEAD_LETTER_HEADER, ORIGIN_HEADER, originOf, RELAY_PREFIX, routePrefix } from './origin.js';
import { payloadReader } from './payload.js';
import { isSystemSubject, SubjectPattern } from './subjects.js';

interface Arrival {
  readonly message: Msg;
  readonly text: string;
  /** It came out of another stream. */
  readonly relayed: boolean;
}

/** A run this small travels in one of the client's batches, so the mesh takes all of it or none. */
const RUN_EVENTS = 128;
const RUN_CHARACTERS = 32 * 1024;
/** Refusals that are the fault of some event in a batch. */
const EVENT_FAULTS: ReadonlySet<ErrorCode> = new Set(['bad_event', 'bad_key', 'too_large', 'too_deep']);

/** The mesh's end of an in-route: it decodes messages and publishes them, in order. */
export class Inlet {
  readonly pattern: SubjectPattern;
  readonly conveyor: Conveyor<Arrival>;
  readonly #read: (message: Msg) => string;
  readonly #origin: string;
  readonly #hearsSystem: boolean;
  /** A connection has one publisher's name, so relayed events need their own. */
  readonly #clients = new Map<boolean, Promise<Client>>();

  constructor(
    private readonly context: BridgeContext,
    private readonly route: InRoute,
    /** Called for each message once it is in the mesh, or never will be. */
    private readonly settled: (message: Msg) => void,
  ) {
    this.pattern = new SubjectPattern(route.subject);
    this.conveyor = new Conveyor((arrivals) => this.#send(arrivals), context.fail);
    this.#read = payloadReader(route, this.pattern);
    this.#origin = originOf(context.name, route.stream);
    this.#hearsSystem = /^[*>]/.test(this.pattern.subject);
  }

  async connect(): Promise<void> {
    await this.#client(false);
  }

  take(message: Msg): void {
    try {
      // Reading headers throws if they are malformed.
      const { headers } = message;
      const origin = headers?.get(ORIGIN_HEADER) ?? '';
      if (origin === this.#origin || headers?.has(DEAD_LETTER_HEADER)) {
        this.context.counters.looped++;
      } else if (!(this.#hearsSystem && isSystemSubject(message.subject))) {
        const text = this.#read(message);
        // The message's bytes are kept too, for a dead letter.
        this.conveyor.add({ message, text, relayed: origin !== '' }, 2 * text.length);
        return;
      }
    } catch (error) {
      this.context.reject(message.subject, this.route.stream, message.data, error);
    }
    this.settled(message);
  }

  #client(relayed: boolean): Promise<Client> {
    const { context } = this;
    const client =
      this.#clients.get(relayed) ??
      context.connectMesh(relayed ? RELAY_PREFIX : routePrefix(context.name, this.pattern.subject));
    this.#clients.set(relayed, client);
    return client;
  }

  async #send(arrivals: Arrival[]): Promise<void> {
    let runs = cutIntoRuns(arrivals);
    await this.context.insist('publish to the mesh', async () => {
      const results = await Promise.allSettled(runs.map((run) => this.#publish(run)));
      const failed = runs.flatMap((run, i) => {
        const result = results[i];
        return result.status === 'rejected' ? [{ run, error: result.reason }] : [];
      });
      runs = failed.map(({ run }) => run);
      for (const { run, error } of failed) {
        if (!isEventFault(error)) throw error;
        await this.#publishSingly(run);
        runs.shift();
      }
    });
  }

  async #publish(run: Arrival[]): Promise<void> {
    const { stream, key } = this.route;
    const client = await this.#client(run[0].relayed);
    const texts = run.map(({ text }) => text);
    await client.publishJson(stream, texts, { key });
    this.context.counters.in += run.length;
    for (const { message } of run) this.settled(message);
  }

  /** Finds the events at fault in a run that the mesh has refused. It takes out of the run those that are dealt with. */
  async #publishSingly(run: Arrival[]): Promise<void> {
    for (; run.length > 0; run.shift()) {
      const { message } = run[0];
      await this.#publish([run[0]]).catch((error) => {
        if (!isEventFault(error)) throw error;
        this.context.reject(message.subject, this.route.stream, message.data, error);
        this.settled(message);
      });
    }
  }
}

function isEventFault(error: unknown): boolean {
  return error instanceof RangecastError && EVENT_FAULTS.has(error.code);
}

function cutIntoRuns(arrivals: Arrival[]): Arrival[][] {
  const runs: Arrival[][] = [];
  let run: Arrival[] = [];
  let characters = 0;
  for (const arrival of arrivals) {
    characters += arrival.text.length + 1;
    if (run[0]?.relayed !== arrival.relayed || run.length === RUN_EVENTS || characters > RUN_CHARACTERS) {
      run = [];
      runs.push(run);
      characters = arrival.text.length;
    }
    run.push(arrival);
  }
  return runs;
}
