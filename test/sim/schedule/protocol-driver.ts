import type { Query, Subscription, View, Write } from '../oracle/history.js';
import { answer, type Driver, type DriverContext, filterOf, type WatchAction } from './driver.js';
import { addressOf, type Box, KEYED_STREAM } from './schedule.js';

/** Without a frame for this long, it gives a connection up. */
const SILENCE_MS = 6000;
const DIAL_MS = 2000;
const RETRY_MS = 100;
/** After these, another connection may do better. */
const TRY_ELSEWHERE = ['draining', 'not_ready', 'token_expired', 'slow_consumer'];

interface Wanted {
  action: WatchAction;
  box: Box;
  since?: { at: number; wall: number };
  /** Absent until it is sent, and again once it has ended with its connection. */
  watch?: Subscription | View;
}

/** A client written from docs/protocol.md alone. It hides no repeat, and mends no order. */
export class ProtocolDriver implements Driver {
  private socket: { send(text: string): void; close(): void } | undefined;
  private up = false;
  private connections = 0;
  private heardAt = 0;
  private nextId = 1000;
  private readonly urls: string[];
  private readonly wanted = new Map<number, Wanted>();
  /** Requests without an answer, in the order made. */
  private readonly requests = new Map<number, { message; writes?: readonly Write[]; query?: Query }>();
  /** By group. */
  private readonly cursors = new Map<string, { sources: Record<string, number> }>();
  /** By stream: the next number, and the position in the last `ok` with the connection that gave it. */
  private readonly streams = new Map<string, { next: number; position?: unknown; on?: number }>();

  constructor(private readonly context: DriverContext) {
    this.urls = [...new Set([context.url, ...[0, 1, 2, 3, 4, 5, 6].map(addressOf)])];
    this.connect();
    this.checkSilence();
  }

  get publisher(): string {
    const { name, kind } = this.context.record;
    // What a bare client has not sent when a connection ends is dropped with it.
    return kind === 'bare' ? `${name}.${this.connections}` : name;
  }

  write(writes: readonly Write[], events: readonly object[]): void {
    const [{ stream, key, point, ttlMs }] = writes;
    const state = this.streams.get(stream) ?? { next: 1 };
    const keyed = key !== undefined && { key: 'key', ttl: ttlMs && ttlMs / 1000 };
    const body = point ? { op: 'pub', events, ...keyed } : { op: 'del', keys: [key] };
    this.request({ ...body, stream, first: this.greets ? state.next : undefined }, { writes });
    state.next += writes.length;
    this.streams.set(stream, state);
  }

  watch(action: WatchAction, since?: Wanted['since']): void {
    const wanted = { action, box: action.box, since };
    this.wanted.set(action.id, wanted);
    if (this.up) this.subscribe(wanted);
  }

  refilter(id: number, box: Box): void {
    const wanted = this.wanted.get(id);
    if (!this.up || !(wanted?.watch?.filters.at(-1).answeredAt < Infinity)) return;
    wanted.box = box;
    wanted.watch.filters.push({ box, askedAt: this.context.history.now(), answeredAt: Infinity });
    this.send(this.subOf(wanted));
  }

  query(query: Query): void {
    this.request({ op: 'query', stream: KEYED_STREAM, filter: filterOf(query.box) }, { query });
  }

  private get greets(): boolean {
    return this.context.record.kind !== 'bare';
  }

  private connect(): void {
    const { open, record, token, history } = this.context;
    const current = (task) => (value) => socket === this.socket && task(value);
    const socket = open(this.urls[this.connections % this.urls.length], undefined, {
      open: current(() =>
        this.send({ op: this.greets ? 'hello' : 'auth', id: 'hi', token: token(), publisher: record.name }),
      ),
      frame: current((text) => {
        this.heardAt = history.now();
        for (const message of [JSON.parse(text)].flat()) if (socket === this.socket) this.receive(message);
      }),
      closed: current(() => this.drop()),
    });
    this.socket = socket;
    this.heardAt = history.now();
  }

  /** A bare client gets no beats, so it asks for a sign of life. */
  private checkSilence(): void {
    const { clock, history } = this.context;
    const silence = history.now() - this.heardAt;
    if (this.socket && silence > (this.up ? SILENCE_MS : DIAL_MS)) this.drop();
    else if (this.up && !this.greets && silence > SILENCE_MS / 3) this.send({ op: 'unsub', id: 'ping' });
    clock.after(1000, () => this.checkSilence());
  }

  private drop(): void {
    const { history, record, clock } = this.context;
    this.socket.close();
    this.socket = undefined;
    this.up = false;
    this.connections++;
    for (const [id, request] of this.requests) {
      if (!this.greets || request.query) this.settle(id, { op: 'error', code: 'unknown' });
    }
    for (const wanted of this.wanted.values()) {
      const { watch } = wanted;
      const resumes = record.kind === 'resuming' && this.cursors.has(groupOf(wanted));
      if (watch === undefined || (resumes && watch.filters[0].answeredAt < Infinity)) continue;
      watch.endedAt = history.now();
      wanted.watch = wanted.since = undefined;
    }
    clock.after(RETRY_MS, () => this.connect());
  }

  private begin(): void {
    this.up = true;
    const all = [...this.wanted.values()];
    const resumed = all.filter(({ watch }) => watch !== undefined);
    for (const group of [...this.cursors.keys()])
      if (!resumed.some((wanted) => groupOf(wanted) === group)) this.cursors.delete(group);
    for (const [group, cursor] of this.cursors) {
      const members = resumed.filter((wanted) => groupOf(wanted) === group);
      for (const [i, wanted] of members.entries())
        this.send({ ...this.subOf(wanted), ...(i === 0 && { cursor }), more: i < members.length - 1 });
    }
    for (const wanted of all) if (wanted.watch === undefined) this.subscribe(wanted);
    for (const id of this.requests.keys()) this.transmit(id);
  }

  private subscribe(wanted: Wanted): void {
    const { history, record: client } = this.context;
    const { action, box, since } = wanted;
    const filters = [{ box, askedAt: history.now(), answeredAt: Infinity }];
    const name = `${client.name} (${client.kind}) ${action.do} ${action.id}`;
    const common = { name, client, filters, gaps: [], endedAt: Infinity };
    if (action.do === 'track') {
      wanted.watch = { ...common, stream: KEYED_STREAM, margin: action.margin ?? 0, changes: [] };
      history.views.push(wanted.watch);
    } else {
      wanted.watch = { ...common, stream: action.stream, since: since?.at, received: [] };
      history.subscriptions.push(wanted.watch);
    }
    this.send({ ...this.subOf(wanted), since: since?.wall });
  }

  private subOf(wanted: Wanted): object {
    const { action, box, watch } = wanted;
    const how = action.do === 'track' ? { track: true, margin: action.margin } : { group: groupOf(wanted) };
    return { op: 'sub', id: action.id, stream: watch.stream, filter: filterOf(box), ...how };
  }

  private request(message: object, about: { writes?: readonly Write[]; query?: Query }): void {
    const id = this.nextId++;
    this.requests.set(id, { message: { ...message, id }, ...about });
    if (this.up) this.transmit(id);
  }

  private transmit(id: number): void {
    const { message } = this.requests.get(id);
    const state = this.streams.get(message.stream);
    const moved = message.op === 'pub' && message.key === undefined && state?.on !== this.connections;
    this.send({ ...message, after: moved ? state?.position : undefined });
  }

  private send(message: object): void {
    this.socket.send(JSON.stringify(message));
  }

  private receive(message): void {
    const { history } = this.context;
    const { op, id } = message;
    const watch = this.wanted.get(id)?.watch;
    if (op === 'events') this.take(message);
    else if (op === 'gap')
      for (const sub of message.subs)
        this.wanted.get(sub).watch.gaps.push({ reason: message.reason, at: history.now() });
    else if (op === 'cursor' && message.group) {
      const { cursor, group } = message;
      for (const [source, seq] of Object.entries(this.cursors.get(group)?.sources ?? {}))
        if (source in cursor.sources || !cursor.closed.includes(source))
          cursor.sources[source] = Math.max(seq, cursor.sources[source] ?? 0);
      this.cursors.set(group, cursor);
    } else if (op === 'drain' || (op === 'error' && TRY_ELSEWHERE.includes(message.code))) this.drop();
    else if (id === 'hi') this.begin();
    else if (this.requests.has(id)) this.settle(id, message);
    else if (watch && op === 'error')
      history.failures.push({ kind: 'subscription refused', detail: `${watch.name}: ${message.message}` });
    else if (watch)
      for (const filter of watch.filters) filter.answeredAt = Math.min(filter.answeredAt, history.now());
  }

  private take({ events, subs, changes, keys, group, source, base, at: offsets }): void {
    const at = this.context.history.now();
    const sources = this.cursors.get(group)?.sources;
    for (const [i, { n }] of events.entries()) {
      if (sources) sources[source] = Math.max(sources[source] ?? 0, base + offsets[i]);
      for (const id of subs[i]) {
        const { watch } = this.wanted.get(id);
        if ('changes' in watch) watch.changes.push({ change: changes[i], key: keys[i], n, at });
        else watch.received.push({ n, at });
      }
    }
  }

  private settle(id: number, reply): void {
    const now = this.context.history.now();
    const { message, writes, query } = this.requests.get(id);
    this.requests.delete(id);
    if (query) Object.assign(query, { answeredAt: now, result: reply.op === 'result' ? reply : undefined });
    else answer(writes, now, reply.code);
    if (reply.position)
      Object.assign(this.streams.get(message.stream), { position: reply.position, on: this.connections });
  }
}

/** Those that start in the past need a group of their own. Views have none. */
function groupOf({ action }: Wanted): string | undefined {
  if (action.do === 'track') return undefined;
  return action.agoMs === undefined ? action.stream : `past ${action.id}`;
}
