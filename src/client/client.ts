import { systemClock } from '../core/clock.js';
import { attempt, Deferred, ignorable } from '../core/deferred.js';
import { Watchdog } from '../core/watchdog.js';
import type { FilterInput } from '../filter/parse.js';
import { RangecastError } from '../protocol/errors.js';
import type {
  BrokerMessage,
  ErrorMessage,
  EventData,
  FenceDefinition,
  ListedFence,
  ListedStream,
  OkMessage,
  QueryOptions,
  ResultMessage,
} from '../protocol/messages.js';
import { abortable, onAbort } from './abort.js';
import { checkClientOptions, filterJson } from './arguments.js';
import { parseUrls } from './connection/addresses.js';
import { CODECS } from './connection/codec.js';
import { BrokerConnection } from './connection/connection.js';
import { FrameSender } from './connection/frame-sender.js';
import type { OpenSocket, Platform } from './connection/socket.js';
import { CLIENT_LIMITS, CLIENT_TIMERS } from './limits.js';
import type { MethodWithOptions } from './option-names.js';
import { Producer } from './publish/producer.js';
import { Reporter } from './reporter.js';
import { PendingRequests } from './requests.js';
import { Consumer } from './subscribe/consumer.js';
import type {
  AbortOptions,
  BrokerAddress,
  ChangeHandler,
  ClientOptions,
  ClientState,
  EventHandler,
  FenceList,
  LiveView,
  PublishOptions,
  QueryResult,
  SampleResult,
  StreamList,
  SubscribeOptions,
  Subscription,
  TrackOptions,
} from './types.js';

const NO_OPTIONS = {};

type EventKey = string | number | bigint;

/**
 * A connection to a mesh, through whichever broker is reachable. Calls made while there is none wait
 * for the next. Protocol state changes only in socket and clock callbacks, never after an `await`, so the
 * simulator can drive it. Promises only report outcomes.
 */
export class Client {
  private readonly reporter: Reporter;
  private readonly connection: BrokerConnection;
  private readonly producer: Producer;
  private readonly consumer: Consumer;
  private readonly queries: PendingRequests<ResultMessage>;
  private readonly fenceWrites: PendingRequests<OkMessage>;
  private readonly closeTimer: Watchdog;
  private readonly firstConnection = new Deferred<this>();
  private readonly releaseSignal: () => void;
  private everConnected = false;
  /** Why no more calls are taken. */
  private ended: RangecastError | undefined;
  private closing: Promise<void> | undefined;

  /** Starts connecting at once. Applications call `connect` instead. */
  constructor(
    urls: string | readonly string[],
    private readonly options: ClientOptions,
    platform: Platform,
  ) {
    checkClientOptions(options);
    const sender = new FrameSender(CODECS[options.format ?? 'json'], platform.clock);
    this.reporter = new Reporter(options, platform.clock);
    this.reporter.checkOptions('connect', options);
    this.closeTimer = new Watchdog(platform.clock);
    this.producer = new Producer(sender, this.reporter, options.queueBytes ?? CLIENT_LIMITS.queueBytes);
    this.consumer = new Consumer(sender, this.reporter, (cause) =>
      this.connection.reconnect(cause, 'another'),
    );
    this.queries = new PendingRequests(sender, 'queries', CLIENT_LIMITS.openQueries, 'bad_query');
    this.fenceWrites = new PendingRequests(
      sender,
      'requests about fences',
      CLIENT_LIMITS.openFences,
      'bad_message',
    );
    this.connection = new BrokerConnection([urls].flat(), options, platform, sender, this.reporter, {
      up: () => this.up(),
      down: (cause) => this.down(cause),
      message: (message) => this.receive(message),
      failed: (error) => this.fail(error),
      resumable: () => this.consumer.resumable,
      holdPublishes: (on) => this.producer.window.hold(on),
      publishing: () => this.producer.window.inFlight,
    });
    ignorable(this.firstConnection.promise);
    this.releaseSignal = onAbort(options.signal, () => void this.close());
    this.connection.start();
  }

  get state(): ClientState {
    return this.connection.state;
  }

  /** The broker that the client is connected to, or is trying. */
  get url(): string {
    return this.connection.url;
  }

  /** The outcome of the first connection. */
  get connected(): Promise<this> {
    return this.firstConnection.promise;
  }

  /**
   * Publishes one event or several, and resolves when the mesh has acknowledged them. The promise may be
   * ignored: a failure also goes to `onError`, and rejects the next `flush`.
   */
  publish<T extends object = EventData>(
    stream: string,
    events: T | readonly T[],
    options: PublishOptions = NO_OPTIONS,
  ): Promise<void> {
    this.reporter.checkOptions('publish', options);
    return this.producer.publish(stream, events, options);
  }

  /** As `publish`, for events that are JSON text. Each must be one valid object: it is not checked. */
  publishJson(stream: string, texts: readonly string[], options: PublishOptions = NO_OPTIONS): Promise<void> {
    this.reporter.checkOptions('publish', options);
    return this.producer.publishJson(stream, texts, options);
  }

  /** Deletes current values, in order with this client's publishes. */
  delete(stream: string, keys: EventKey | readonly EventKey[]): Promise<void> {
    return this.producer.delete(stream, Array.isArray(keys) ? keys : [keys]);
  }

  /** Deletes the current values inside a filter, in order with this client's publishes. Resolves with their number. */
  deleteWhere(stream: string, filter: NonNullable<FilterInput>): Promise<number> {
    return this.producer.deleteWhere(stream, filter);
  }

  /** Resolves when there is room to publish more. Await it in a loop that could outrun the mesh. */
  ready(options?: AbortOptions): Promise<void> {
    this.reporter.checkOptions('ready', options);
    return abortable(options?.signal, () => this.producer.ready());
  }

  /** Waits for all publishes so far. Rejects if any has failed since the last `flush`. */
  flush(options?: AbortOptions): Promise<void> {
    this.reporter.checkOptions('flush', options);
    return abortable(options?.signal, () => this.producer.flush(options?.signal));
  }

  /**
   * Resolves once every matching event published from then on, on any broker, will be delivered. Events
   * go to the handler, perhaps before that. Without a handler, iterate the subscription.
   */
  subscribe<T = EventData>(
    stream: string,
    filter?: FilterInput,
    options?: SubscribeOptions,
  ): Promise<Subscription<T>>;
  subscribe<T = EventData>(
    stream: string,
    filter: FilterInput,
    handler: EventHandler<T> | undefined,
    options?: SubscribeOptions,
  ): Promise<Subscription<T>>;
  subscribe(
    stream: string,
    filter?: FilterInput,
    third?: EventHandler | SubscribeOptions,
    fourth?: SubscribeOptions,
  ): Promise<Subscription> {
    const [handler, options] = handlerAndOptions<EventHandler, SubscribeOptions>(third, fourth);
    return this.callWith('subscribe', options, () =>
      this.consumer.subscribe(stream, filter, handler, options),
    );
  }

  /**
   * Resolves with the current values inside a filter, as a collection that then keeps itself up to date. A handler
   * takes the place of the option `onChange`.
   */
  track<T = EventData>(stream: string, filter?: FilterInput, options?: TrackOptions<T>): Promise<LiveView<T>>;
  track<T = EventData>(
    stream: string,
    filter: FilterInput,
    handler: ChangeHandler<T> | undefined,
    options?: TrackOptions<T>,
  ): Promise<LiveView<T>>;
  track(
    stream: string,
    filter?: FilterInput,
    third?: ChangeHandler | TrackOptions,
    fourth?: TrackOptions,
  ): Promise<LiveView> {
    const [onChange, options] = handlerAndOptions<ChangeHandler, TrackOptions>(third, fourth);
    return this.callWith('track', options, () =>
      this.consumer.track(stream, filter, onChange ? { ...options, onChange } : options),
    );
  }

  /** Asks once for the current values inside a filter. */
  query<T = EventData>(
    stream: string,
    filter?: FilterInput,
    options?: QueryOptions & AbortOptions,
  ): Promise<QueryResult<T>> {
    const { signal, ...fields } = options ?? {};
    const ask = () => {
      // Checked separately, so that a fault in the filter has the filter's code.
      filterJson(filter);
      return this.queries.ask({ ...fields, op: 'query', stream, filter: filter ?? undefined }, { signal });
    };
    return abortable(signal, () => this.call(ask)) as Promise<QueryResult<T>>;
  }

  /** Some of the stream's latest events, whatever they hold: the way to tell a wrong filter from silence. */
  sample<T = EventData>(stream: string, options?: AbortOptions): Promise<SampleResult<T>> {
    return this.callWith('sample', options, async () => {
      const { events, partial, count = 0 } = await this.queries.ask({ op: 'sample', stream }, options);
      return { events: events as T[], count, partial };
    });
  }

  /** The streams that have current values, fences or recent events, and that the token may read. */
  streams(options?: AbortOptions): Promise<StreamList> {
    return this.callWith('streams', options, async () => {
      const { events, partial } = await this.queries.ask({ op: 'streams' }, options);
      return { streams: events as unknown as ListedStream[], partial };
    });
  }

  /** Stores a fence on a stream's keys, or replaces the one of that name. Calls for one name take effect in order. */
  fence(stream: string, definition: FenceDefinition | ListedFence): Promise<void> {
    return this.call(() => {
      for (const filter of [definition.filter, definition.ignore]) filterJson(filter as FilterInput);
      return this.fenceWrites.ask({ ...definition, op: 'fence', stream }, inOrder(stream, definition.name));
    }).then(() => {});
  }

  /** Removes a fence, if there is one. A token without confinement names another's by its listed `scope`. */
  unfence(stream: string, name: string, options: Pick<ListedFence, 'scope'> = {}): Promise<void> {
    const { scope } = options;
    this.reporter.checkOptions('unfence', options);
    return this.call(() =>
      this.fenceWrites.ask({ op: 'unfence', stream, name, scope }, inOrder(stream, name)),
    ).then(() => {});
  }

  /** All the fences of a stream. */
  fences(stream: string, options?: AbortOptions): Promise<FenceList> {
    return this.callWith('fences', options, async () => {
      const list: FenceList = { fences: [], partial: false };
      let after: string | undefined;
      do {
        const page = await this.call(() => this.queries.ask({ op: 'fences', stream, after }, options));
        for (const fence of page.events) list.fences.push(fence as unknown as ListedFence);
        list.partial ||= page.partial;
        after = page.next;
      } while (after !== undefined && !options?.signal?.aborted);
      return list;
    });
  }

  /**
   * Ends all subscriptions, waits up to `closeTimeout` for publishes that are under way, and disconnects.
   * Rejects if one of those was not acknowledged.
   */
  close(): Promise<void> {
    if (this.closing) return this.closing;
    this.closing = ignorable(this.producer.outcome().then((error) => error && Promise.reject(error)));
    if (this.ended) return this.closing;
    const cause = new RangecastError('closed', 'The client is closed.');
    this.stopCalls(cause, false);
    const { closeTimeout = CLIENT_TIMERS.close } = this.options;
    if (closeTimeout !== Infinity) this.closeTimer.start(closeTimeout, () => this.disconnect(cause));
    this.producer.finish(cause, () => this.disconnect(cause));
    return this.closing;
  }

  private call<T>(request: () => Promise<T>): Promise<T> {
    return this.ended ? Promise.reject(this.ended) : attempt(request);
  }

  private callWith<T>(
    method: MethodWithOptions,
    options: AbortOptions | undefined,
    request: () => Promise<T>,
  ): Promise<T> {
    this.reporter.checkOptions(method, options);
    return abortable(options?.signal, () => this.call(request));
  }

  private up(): void {
    this.everConnected = true;
    this.firstConnection.resolve(this);
    this.consumer.resume();
    this.queries.pump();
    this.fenceWrites.pump();
    this.producer.window.pump();
  }

  private down(cause: string): void {
    this.consumer.disconnected(cause);
    this.queries.requeue();
    this.fenceWrites.requeue();
    this.producer.window.requeue();
  }

  private receive(message: BrokerMessage): void {
    if ((message.op === 'ok' || message.op === 'result') && message.warnings)
      this.reporter.warnings(message.warnings);
    if (message.op === 'events') this.consumer.events(message);
    else if (message.op === 'cursor') this.consumer.cursor(message);
    else if (message.op === 'gap') this.consumer.gap(message.stream, message.subs, message.reason);
    else if (message.op === 'end') this.consumer.end(message);
    else if (message.op === 'result') this.queries.answer(message);
    else if (message.op === 'error') this.refused(message);
    else if (
      message.op === 'ok' &&
      !this.producer.window.answer(message.id, undefined, message) &&
      !this.fenceWrites.answer(message)
    ) {
      this.consumer.answer(message.id, undefined, message.resumed);
    }
  }

  private refused({ id, code, message }: ErrorMessage): void {
    const error = new RangecastError(code, message);
    if (id === undefined) {
      this.producer.window.failUnanswered(error);
      this.reporter.error(error);
    } else if (
      !this.producer.window.answer(id, error) &&
      !this.queries.refused(id, error) &&
      !this.fenceWrites.refused(id, error)
    ) {
      this.consumer.answer(id, error);
    }
  }

  private fail(error: RangecastError): void {
    this.stopCalls(error, true);
    this.disconnect(error);
    // The failure of the first connection is for `connect` to report.
    if (this.everConnected) this.reporter.error(error);
  }

  private stopCalls(cause: RangecastError, failed: boolean): void {
    this.ended ??= cause;
    this.releaseSignal();
    this.consumer.endAll(cause, failed);
    this.queries.abandon(cause);
    this.fenceWrites.abandon(cause);
  }

  private disconnect(cause: RangecastError): void {
    this.closeTimer.stop();
    this.firstConnection.reject(cause);
    this.producer.abandon(cause);
    this.connection.close(cause.code === 'closed' ? undefined : cause.message);
  }
}

function inOrder(stream: string, fence: string): { orderKey: string } {
  return { orderKey: JSON.stringify([stream, String(fence)]) };
}

/** The options take the handler's place if there is none. */
function handlerAndOptions<H, O extends object>(
  third: H | O | undefined,
  fourth: O | undefined,
): [H | undefined, O] {
  return typeof third === 'function'
    ? [third as H, fourth ?? (NO_OPTIONS as O)]
    : [undefined, (third ?? fourth ?? NO_OPTIONS) as O];
}

/** A publisher's id must not repeat even where `Math.random` has been seeded, as in snapshots and tests. */
function random(): number {
  return crypto.getRandomValues(new Uint32Array(1))[0] / 2 ** 32;
}

/** `connect`, in real time, over a platform's sockets. */
export function dial(
  address: BrokerAddress | readonly BrokerAddress[],
  options: ClientOptions,
  open: OpenSocket,
): Promise<Client> {
  const texts = [address].flat().map((each) => (each as URL | undefined)?.href ?? (each as string));
  return abortable(options.signal, async () => {
    return new Client(parseUrls(texts), options, { clock: systemClock, random, open }).connected;
  });
}
