import { Client } from '../../../src/client/client.js';
import type { Filtered } from '../../../src/client/types.js';
import type { Payload, Query, Subscription, View, Watch, Write } from '../oracle/history.js';
import { answer, type Driver, type DriverContext, filterOf, type WatchAction } from './driver.js';
import { type Box, KEYED_STREAM } from './schedule.js';

/** Drives the client library. */
export class LibraryDriver implements Driver {
  readonly publisher: string;
  private readonly client: Client;
  private readonly watches = new Map<number, { watch: Watch; handle: Filtered }>();

  constructor(private readonly context: DriverContext) {
    const { record, url, token, clock, random, open } = context;
    this.publisher = record.name;
    this.client = new Client(url, { keepTrying: true, token, onError() {} }, { clock, random, open });
  }

  write(writes: readonly Write[], events: readonly object[]): void {
    const { now } = this.context.history;
    const [{ stream, key, point, ttlMs }] = writes;
    const options = key === undefined ? {} : { key: 'key', ttl: ttlMs && ttlMs / 1000 };
    (point ? this.client.publish(stream, events, options) : this.client.delete(stream, key)).then(
      () => answer(writes, now()),
      (error) => answer(writes, now(), error.code),
    );
  }

  watch(action: WatchAction, since?: { at: number; wall: number }): void {
    const { history, record: client } = this.context;
    const { now } = history;
    const { id, box } = action;
    const filters = [{ box, askedAt: now(), answeredAt: Infinity }];
    const common = {
      name: `${client.name} ${action.do} ${id}`,
      client,
      filters,
      gaps: [],
      endedAt: Infinity,
    };
    const onGap = ({ reason }) => common.gaps.push({ reason, at: now() });
    let watch: Subscription | View;
    let begun: Promise<Filtered>;
    if (action.do === 'track') {
      const { margin } = action;
      const view = { ...common, stream: KEYED_STREAM, margin: margin ?? 0, changes: [] };
      const onChange = (change, { n }: Payload, key) => view.changes.push({ change, key, n, at: now() });
      history.views.push(view);
      watch = view;
      begun = this.client.track<Payload>(KEYED_STREAM, filterOf(box), { margin, onChange, onGap });
    } else {
      const subscription = { ...common, stream: action.stream, since: since?.at, received: [] };
      const take = ({ n }: Payload) => subscription.received.push({ n, at: now() });
      history.subscriptions.push(subscription);
      watch = subscription;
      begun = this.client.subscribe(action.stream, filterOf(box), take, { since: since?.wall, onGap });
    }
    begun.then(
      (handle) => {
        filters[0].answeredAt = now();
        this.watches.set(id, { watch, handle });
      },
      (error) => this.refused(watch, error),
    );
  }

  refilter(id: number, box: Box): void {
    const { now } = this.context.history;
    const { watch, handle } = this.watches.get(id) ?? {};
    if (watch === undefined) return;
    const filter = { box, askedAt: now(), answeredAt: Infinity };
    watch.filters.push(filter);
    handle.update(filterOf(box)).then(
      () => Object.assign(filter, { answeredAt: now() }),
      (error) => this.refused(watch, error),
    );
  }

  query(query: Query): void {
    const { now } = this.context.history;
    this.client.query<Payload>(KEYED_STREAM, filterOf(query.box)).then(
      (result) => Object.assign(query, { answeredAt: now(), result }),
      () => Object.assign(query, { answeredAt: now() }),
    );
  }

  private refused(watch: Watch, error: Error): void {
    const { history } = this.context;
    watch.endedAt = history.now();
    history.failures.push({ kind: 'subscription refused', detail: `${watch.name}: ${error.message}` });
  }
}
