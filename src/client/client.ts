import { attempt, Deferred, ignorable } from '../core/deferred.js';
import { Watchdog } from '../core/watchdog.js';
import type { FilterInput } from '../filter/parse.js';
import { RangecastError } from '../protocol/errors.js';
import type { BrokerMessage, ErrorMessage, EventData, QueryOptions } from '../protocol/messages.js';
import { checkClientOptions, filterJson } from './arguments.js';
import { CODECS } from './connection/codec.js';
import { Connection } from './connection/connection.js';
import { FrameSender } from './connection/frame-sender.js';
import type { Environment } from './connection/socket.js';
import { CLIENT_LIMITS, CLIENT_TIMERS } from './limits.js';
import { Producer } from './publish/producer.js';
import { Queries } from './queries.js';
import { Reporter } from './reporter.js';
import { Consumer } from './subscribe/consumer.js';
import type {
  ClientOptions,
  ClientState,
  EventHandler,
  LiveView,
  PublishOptions,
  QueryResult,
  SampleResult,
  SubscribeOptions,
  Subscription,
  TrackOptions,
} from './types.js';

const NO_OPTIONS = {};

type Key = string | number | bigint;

/**
 * A connection to a mesh, through whichever broker is reachable. Calls made while there is none wait
 * for the next. The protocol moves only in socket and clock callbacks; promises merely report.
 */
export class Client {
  private readonly reporter: Reporter;
  private readonly connection: Connection;
  private readonly publisher: Producer;
  private readonly subscriber: Consumer;
  private readonly queries: Queries;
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
    environment: Environment,
  ) {
    checkClientOptions(options);
    const link = new FrameSender(CODECS[options.format ?? 'json'], environment.clock);
    this.reporter = new Reporter(options, environment.clock);
    this.closeTimer = new Watchdog(environment.clock);
    this.publisher = new Producer(link, this.reporter, options.queueBytes ?? CLIENT_LIMITS.queueBytes);
    this.subscriber = new Consumer(link, this.reporter, (cause) =>
      this.connection.reconnect(cause, 'another'),
    );
    this.queries = new Queries(link);
    this.connection = new Connection([urls].flat(), options, environment, link, this.reporter, {
      up: () => this.up(),
      down: () => this.down(),
      message: (message) => this.receive(message),
      failed: (error) => this.fail(error),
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
    return this.publisher.publish(stream, events, options);
  }

  /** As `publish`, for events that are JSON text. Each must be one valid object: it is not checked. */
  publishJson(stream: string, texts: readonly string[], options: PublishOptions = NO_OPTIONS): Promise<void> {
    return this.publisher.publishJson(stream, texts, options);
  }

  /** Deletes current values, in order with this client's publishes. */
  delete(stream: string, keys: Key | readonly Key[]): Promise<void> {
    return this.publisher.delete(stream, Array.isArray(keys) ? keys : [keys]);
  }

  /** Resolves when there is room to publish more. Await it in a loop that could outrun the mesh. */
  ready(): Promise<void> {
    return this.publisher.ready();
  }

  /** Waits for all publishes so far. Rejects if any has failed since the last `flush`. */
  flush(): Promise<void> {
    return this.publisher.flush();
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
        ? this.subscriber.subscribe(stream, filter, third, fourth ?? NO_OPTIONS)
        : this.subscriber.subscribe(stream, filter, undefined, third ?? fourth ?? NO_OPTIONS),
    );
  }

  /** Resolves with the current values inside a filter, as a collection that then keeps itself up to date. */
  track<T = EventData>(
    stream: string,
    filter?: FilterInput,
    options: TrackOptions<T> = {},
  ): Promise<LiveView<T>> {
    return this.call(() => this.subscriber.track(stream, filter, options as TrackOptions)) as Promise<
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
      // Checked apart, so that a fault in the filter has the filter's code.
      filterJson(filter);
      return this.queries.ask({ ...options, op: 'query', stream, filter: filter ?? undefined });
    }) as Promise<QueryResult<T>>;
  }

  /** Some of the stream's latest events, whatever they hold: the way to tell a wrong filter from silence. */
  sample<T = EventData>(stream: string): Promise<SampleResult<T>> {
    const result = this.call(() => this.queries.ask({ op: 'sample', stream }));
    return result.then(({ events, partial, count = 0 }) => ({ events: events as T[], count, partial }));
  }

  /**
   * Ends all subscriptions, waits up to `closeTimeout` for publishes that are under way, and disconnects.
   * Rejects if one of those was not acknowledged.
   */
  close(): Promise<void> {
    if (this.closing) return this.closing;
    this.closing = ignorable(this.publisher.outcome().then((error) => error && Promise.reject(error)));
    if (this.ended) return this.closing;
    const cause = new RangecastError('closed', 'The client is closed.');
    this.stopCalls(cause, false);
    const { closeTimeout = CLIENT_TIMERS.close } = this.options;
    if (closeTimeout !== Infinity) this.closeTimer.start(closeTimeout, () => this.disconnect(cause));
    this.publisher.finish(cause, () => this.disconnect(cause));
    return this.closing;
  }

  private call<T>(request: () => Promise<T>): Promise<T> {
    return this.ended ? Promise.reject(this.ended) : attempt(request);
  }

  private up(): void {
    this.everConnected = true;
    this.firstConnection.resolve(this);
    this.subscriber.resume();
    this.queries.pump();
    this.publisher.outbox.pump();
  }

  private down(): void {
    this.subscriber.recall();
    this.queries.recall();
    this.publisher.outbox.recall();
  }

  private receive(message: BrokerMessage): void {
    if (message.op === 'events') this.subscriber.events(message);
    else if (message.op === 'cursor') this.subscriber.cursor(message);
    else if (message.op === 'gap') this.subscriber.gap(message.stream, message.subs, message.reason);
    else if (message.op === 'result') this.queries.result(message);
    else if (message.op === 'error') this.refused(message);
    else if (message.op === 'ok' && !this.publisher.outbox.answer(message.id, undefined, message.position)) {
      this.subscriber.answer(message.id);
    }
  }

  private refused({ id, code, message }: ErrorMessage): void {
    const error = new RangecastError(code, message);
    if (id === undefined) {
      this.publisher.outbox.doubt(error);
      this.reporter.error(error);
    } else if (!this.publisher.outbox.answer(id, error) && !this.queries.refused(id, error)) {
      this.subscriber.answer(id, error);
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
    this.subscriber.endAll(cause, failed);
    this.queries.abandon(cause);
  }

  private disconnect(cause: RangecastError): void {
    this.closeTimer.stop();
    this.firstConnection.reject(cause);
    this.publisher.abandon(cause);
    this.connection.close(cause.code === 'closed' ? undefined : cause.message);
  }
}
