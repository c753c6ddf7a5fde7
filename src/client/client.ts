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
import { checkClientOptions, filterJson } from './arguments.js';
import { parseUrls } from './connection/addresses.js';
import { CODECS } from './connection/codec.js';
import { BrokerConnection } from './connection/connection.js';
import { FrameSender } from './connection/frame-sender.js';
import type { OpenSocket, Platform } from './connection/socket.js';
import { CLIENT_LIMITS, CLIENT_TIMERS } from './limits.js';
import { Producer } from './publish/producer.js';
import { Reporter } from './reporter.js';
import { PendingRequests } from './requests.js';
import { Consumer } from './subscribe/consumer.js';
import type {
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
    return this.producer.publish(stream, events, options);
  }

  /** As `publish`, for events that are JSON text. Each must be one valid object: it is not checked. */
  publishJson(stream: string, texts: readonly string[], options: PublishOptions = NO_OPTIONS): Promise<void> {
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
  ready(): Promise<void> {
    return this.producer.ready();
  }

  /** Waits for all publishes so far. Rejects if any has failed since the last `flush`. */
  flush(): Promise<void> {
    return this.producer.flush();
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
    return this.call(() =>
      typeof third === 'function'
        ? this.consumer.subscribe(stream, filter, third, fourth ?? NO_OPTIONS)
        : this.consumer.subscribe(stream, filter, undefined, third ?? fourth ?? NO_OPTIONS),
    );
  }

  /** Resolves with the current values inside a filter, as a collection that then keeps itself up to date. */
  track<T = EventData>(
    stream: string,
    filter?: FilterInput,
    options: TrackOptions<T> = {},
  ): Promise<LiveView<T>> {
    return this.call(() => this.consumer.track(stream, filter, options as TrackOptions)) as Promise<
      LiveView<T>
    >;
  }

  /** Asks once for the current values inside a filter. */
  query<T = EventData>(
    stream: string,
    filter?: FilterInput,
    options: QueryOptions = {},
  ): Promise<QueryResult<T>> {
    return this.call(() => {
      // Checked separately, so that a fault in the filter has the filter's code.
      filterJson(filter);
      return this.queries.ask({ ...options, op: 'query', stream, filter: filter ?? undefined });
    }) as Promise<QueryResult<T>>;
  }

  /** Some of the stream's latest events, whatever they hold: the way to tell a wrong filter from silence. */
  sample<T = EventData>(stream: string): Promise<SampleResult<T>> {
    const result = this.call(() => this.queries.ask({ op: 'sample', stream }));
    return result.then(({ events, partial, count = 0 }) => ({ events: events as T[], count, partial }));
  }

  /** The streams that have current values, fences or recent events, and that the token may read. */
  async streams(): Promise<StreamList> {
    const { events, partial } = await this.call(() => this.queries.ask({ op: 'streams' }));
    return { streams: events as unknown as ListedStream[], partial };
  }

  /** Stores a fence on a stream's keys, or replaces the one of that name. Calls for one name take effect in order. */
  fence(stream: string, definition: FenceDefinition | ListedFence): Promise<void> {
    return this.call(() => {
      for (const filter of [definition.filter, definition.ignore]) filterJson(filter as FilterInput);
      return this.fenceWrites.ask({ ...definition, op: 'fence', stream }, fenceKey(stream, definition.name));
    }).then(() => {});
  }

  /** Removes a fence, if there is one. A token without confinement names another's by its listed `scope`. */
  unfence(stream: string, name: string, { scope }: Pick<ListedFence, 'scope'> = {}): Promise<void> {
    return this.call(() =>
      this.fenceWrites.ask({ op: 'unfence', stream, name, scope }, fenceKey(stream, name)),
    ).then(() => {});
  }

  /** All the fences of a stream. */
  async fences(stream: string): Promise<FenceList> {
    const list: FenceList = { fences: [], partial: false };
    let after: string | undefined;
    do {
      const page = await this.call(() => this.queries.ask({ op: 'fences', stream, after }));
      for (const fence of page.events) list.fences.push(fence as unknown as ListedFence);
      list.partial ||= page.partial;
      after = page.next;
    } while (after !== undefined);
    return list;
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

function fenceKey(stream: string, name: string): string {
  return JSON.stringify([stream, String(name)]);
}

/** A publisher's id must not repeat even where `Math.random` has been seeded, as in snapshots and tests. */
function random(): number {
  return crypto.getRandomValues(new Uint32Array(1))[0] / 2 ** 32;
}

/** `connect`, in real time, over a platform's sockets. */
export async function dial(
  url: string | readonly string[],
  options: ClientOptions,
  open: OpenSocket,
): Promise<Client> {
  return new Client(parseUrls(url), options, { clock: systemClock, random, open }).connected;
}
