import { DiscardPolicy, headers, type MsgHdrs } from 'nats';
import type { Entry } from '../../client/types.js';
import { encodeCbor } from '../../protocol/cbor.js';
import { stringifyJson } from '../../protocol/json.js';
import {
  API_ERROR,
  apiErrorCode,
  failuresOf,
  headerBytes,
  store,
  tokenFor,
} from '../connection/jetstream-api.js';
import { type BridgeContext, SetupError } from './context.js';
import type { OutRoute } from './options.js';
import { EchoGuard, ORIGIN_HEADER, originOf } from './origin.js';
import { type FoundStream, findStreams } from './stream-lookup.js';
import { escapeText, SubjectTemplate } from './subjects.js';

/** An event as a NATS message. */
export interface OutboundMessage {
  readonly subject: string;
  readonly data: Uint8Array;
  readonly headers: MsgHdrs;
}

/** More than our two headers ever take, so that most messages need not be measured. */
const HEADER_ALLOWANCE = 1024;
/** What a stream counts for a message on top of its subject, headers and payload. */
const RECORD_OVERHEAD_BYTES = 34;

/** The NATS end of an out-route: it encodes events and publishes them, in order. */
export class SinkConnector {
  readonly template: SubjectTemplate;
  readonly #guard: EchoGuard;
  readonly #origin: string;
  /** An event's id is unique only in its stream, and two routes may bring it to one JetStream stream. */
  readonly #idSuffix: string;
  /** Whether a stream of the route may refuse a message and take the next. Undefined once that is in doubt. */
  #refusesWhenFull: boolean | undefined;

  constructor(
    private readonly context: BridgeContext,
    readonly route: OutRoute,
  ) {
    this.template = new SubjectTemplate(route.subject);
    this.#guard = new EchoGuard(context.name);
    this.#origin = originOf(context.name, route.stream);
    this.#idSuffix = `@${tokenFor(route.stream, route.subject).slice(0, 12)}`;
  }

  /** In JetStream mode: resolves once a stream is known to take the route's messages. */
  requireStream(): Promise<void> {
    return this.context.retry('find the JetStream stream', () => this.#inspectStreams());
  }

  /** Undefined for an event that does not go out. */
  prepare({ event, id }: Entry): OutboundMessage | undefined {
    const { context, route } = this;
    let subject: string | undefined;
    let data: Uint8Array = new Uint8Array();
    try {
      data = route.format === 'cbor' ? encodeCbor(event) : Buffer.from(stringifyJson(event));
      subject = this.template.fill(event);
    } catch (error) {
      // What would only have been held back is no loss.
      if (this.#guard.forbids(id, this.template.pattern)) context.counters.looped++;
      else void context.reject(route.subject, route.stream, data, error);
      return undefined;
    }
    if (this.#guard.forbids(id, subject)) {
      context.counters.looped++;
      return undefined;
    }
    const head = headers();
    head.append(ORIGIN_HEADER, this.#origin);
    head.append('Nats-Msg-Id', escapeText(id) + this.#idSuffix);
    return { subject, data, headers: head };
  }

  /** Sends a round, through any outage. `stillLeading` is asked before each attempt. */
  async send(messages: OutboundMessage[], stillLeading: () => Promise<boolean>): Promise<void> {
    const { nats } = this.context;
    let left = messages;
    await this.context.retry('publish on NATS', async () => {
      if (left.length === 0 || !(await stillLeading())) return;
      if (!nats.up) throw new Error(nats.downReason);
      left = left.filter((message) => this.#fits(message));
      await (this.route.jetstream ? this.#store(left, stillLeading) : this.#publish(left));
    });
  }

  /** Core NATS never repeats a message, so a round that is not confirmed is not sent again. */
  async #publish(messages: OutboundMessage[]): Promise<void> {
    const { denials, counters, log } = this.context;
    const denial = await denials
      .during((connection) => {
        for (const each of messages) connection.publish(each.subject, each.data, { headers: each.headers });
      })
      .catch(() => undefined);
    if (denial === undefined) {
      counters.dropped += messages.length;
      log.warn(
        { stream: this.route.stream, events: messages.length },
        'events in flight to NATS may be lost',
      );
      return;
    }
    for (const message of messages) {
      const error = denial(message.subject);
      if (error === undefined) counters.out++;
      else this.#reject(message, error);
    }
  }

  /** Removes each from the list once it is stored or rejected, so that a retry goes on from there. */
  async #store(left: OutboundMessage[], stillLeading: () => Promise<boolean>): Promise<void> {
    const { nats, denials, counters } = this.context;
    if (this.#refusesWhenFull === undefined) await this.#inspectStreams();
    // A message that a full stream refuses would be overtaken by a smaller one, or by one that finds room later.
    const inFlight = this.#refusesWhenFull ? 1 : left.length;
    const known = new Map<string, FoundStream[]>();
    do {
      const denial = await nats.run(async (connection) => denials.fromNow(connection));
      const sent = left.slice(0, inFlight);
      const failed = await failuresOf(sent, (each) => store(nats, each.subject, each.data, each.headers));
      counters.out += sent.length - failed.length;
      left.splice(0, sent.length, ...failed.map(([message]) => message));
      for (const [message, error] of failed) {
        const fault = denial(message.subject) ?? (await this.#faultOf(message, error, known));
        if (fault === undefined) {
          this.#refusesWhenFull = undefined;
          throw error;
        }
        this.#reject(message, fault);
        left.shift();
      }
    } while (left.length > 0 && (await stillLeading()));
  }

  async #inspectStreams(): Promise<void> {
    const { pattern } = this.template;
    const streams = await findStreams(this.context.nats, pattern);
    if (streams.length === 0) throw new SetupError(`A JetStream stream must hold ${pattern}, and none does`);
    const silent = streams.find(({ config }) => config?.no_ack);
    if (silent !== undefined)
      throw new SetupError(`The JetStream stream ${silent.name} has no_ack, so it confirms nothing`);
    this.#refusesWhenFull = streams.some(({ config }) => config?.discard !== DiscardPolicy.Old);
  }

  /** Why this message can never be stored. Undefined for an error that holds up the whole route. */
  async #faultOf(
    message: OutboundMessage,
    error: unknown,
    known: Map<string, FoundStream[]>,
  ): Promise<unknown> {
    const code = apiErrorCode(error);
    if (code === API_ERROR.messageTooLarge) return error;
    const holders = async (pattern: string): Promise<FoundStream[]> => {
      const streams = known.get(pattern) ?? (await findStreams(this.context.nats, pattern));
      known.set(pattern, streams);
      return streams;
    };
    const [stream] = await holders(message.subject);
    if (stream === undefined) {
      const holdsOthers = code === undefined && (await holders(this.template.pattern)).length > 0;
      return holdsOthers ? new Error('no JetStream stream holds this subject') : undefined;
    }
    const maxBytes = stream.config?.max_bytes ?? 0;
    const { subject, data, headers: head } = message;
    const bytes = Buffer.byteLength(subject) + headerBytes(head) + data.length + RECORD_OVERHEAD_BYTES;
    if (code === undefined || maxBytes <= 0 || bytes < maxBytes) return undefined;
    return new Error(`the message is beyond the max_bytes of the JetStream stream ${stream.name}`);
  }

  #fits(message: OutboundMessage): boolean {
    const { maxPayload } = this.context.nats;
    const room = maxPayload - message.data.length;
    if (room >= HEADER_ALLOWANCE || room >= headerBytes(message.headers)) return true;
    this.#reject(message, new Error(`the message is beyond the server's max_payload of ${maxPayload} bytes`));
    return false;
  }

  #reject({ subject, data }: OutboundMessage, error: unknown): void {
    void this.context.reject(subject, this.route.stream, data, error);
  }
}
