import { headers, type MsgHdrs } from 'nats';
import type { Entry } from '../../client/types.js';
import { encodeCbor } from '../../protocol/cbor.js';
import { stringifyJson } from '../../protocol/json.js';
import {
  API_ERROR,
  apiErrorCode,
  failuresOf,
  headerBytes,
  store,
  streamsFor,
  tokenFor,
} from '../connection/jetstream-api.js';
import type { BridgeContext } from './context.js';
import type { OutRoute } from './options.js';
import { EchoGuard, ORIGIN_HEADER, originOf } from './origin.js';
import { escapeText, SubjectTemplate } from './subjects.js';

/** An event as a NATS message. */
export interface OutboundMessage {
  readonly subject: string;
  readonly data: Uint8Array;
  readonly headers: MsgHdrs;
}

/** More than our two headers ever take, so that most messages need not be measured. */
const HEADER_ALLOWANCE = 1024;

/** The NATS end of an out-route: it encodes events and publishes them, in order. */
export class SinkConnector {
  readonly template: SubjectTemplate;
  readonly #guard: EchoGuard;
  readonly #origin: string;
  /** An event's id is unique only in its stream, and two routes may bring it to one JetStream stream. */
  readonly #idSuffix: string;

  constructor(
    private readonly context: BridgeContext,
    readonly route: OutRoute,
  ) {
    this.template = new SubjectTemplate(route.subject);
    this.#guard = new EchoGuard(context.name);
    this.#origin = originOf(context.name, route.stream);
    this.#idSuffix = `@${tokenFor(route.stream, route.subject).slice(0, 12)}`;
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
      else context.reject(route.subject, route.stream, data, error);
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
      if (!this.route.jetstream) return this.#publish(left);
      const failed = await failuresOf(left, (each) => store(nats, each.subject, each.data, each.headers));
      this.context.counters.out += left.length - failed.length;
      left = failed.map(([message]) => message);
      const known = new Map<string, string[]>();
      for (const [message, error] of failed) {
        this.#reject(message, await this.#lastingFault(message.subject, error, known));
        left.shift();
      }
    });
  }

  /** Core NATS never repeats a message, so a round that is not confirmed is not sent again. */
  async #publish(messages: OutboundMessage[]): Promise<void> {
    const { nats, counters, log } = this.context;
    try {
      await nats.run((connection) => {
        for (const each of messages) connection.publish(each.subject, each.data, { headers: each.headers });
        return connection.flush();
      });
      counters.out += messages.length;
    } catch {
      counters.dropped += messages.length;
      log.warn(
        { stream: this.route.stream, events: messages.length },
        'events in flight to NATS may be lost',
      );
    }
  }

  /** Returns the fault if it is this message's alone. Throws one that holds up the whole route. */
  async #lastingFault(subject: string, error: unknown, known: Map<string, string[]>): Promise<unknown> {
    const code = apiErrorCode(error);
    if (code === API_ERROR.messageTooLarge) return error;
    if (code !== undefined) throw error;
    const held = async (pattern: string): Promise<boolean> => {
      const streams = known.get(pattern) ?? (await streamsFor(this.context.nats, pattern));
      known.set(pattern, streams);
      return streams.length > 0;
    };
    if ((await held(subject)) || !(await held(this.template.pattern))) throw error;
    return new Error('no JetStream stream holds this subject');
  }

  #fits(message: OutboundMessage): boolean {
    const { maxPayload } = this.context.nats;
    const room = maxPayload - message.data.length;
    if (room >= HEADER_ALLOWANCE || room >= headerBytes(message.headers)) return true;
    this.#reject(message, new Error(`the message is beyond the server's max_payload of ${maxPayload} bytes`));
    return false;
  }

  #reject({ subject, data }: OutboundMessage, error: unknown): void {
    this.context.reject(subject, this.route.stream, data, error);
  }
}
