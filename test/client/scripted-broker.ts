/** A client on a virtual clock, whose sockets the test answers by hand. */

import { Client } from '../../src/client/client.js';
import { decodeCbor, encodeCbor } from '../../src/protocol/cbor.js';
import { parseJson, stringifyJson } from '../../src/protocol/json.js';

export class ManualClock {
  time = 1_700_000_000_000;
  timers = new Set<{ at: number; task: () => void }>();

  /** Elapsed time starts elsewhere, so that it cannot pass for the time of day. */
  now = () => this.time - 1_600_000_000_000;
  wall = () => this.time;
  soon = (task) => void this.after(0, task);

  after(ms, task) {
    const timer = { at: this.time + ms, task };
    this.timers.add(timer);
    return () => void this.timers.delete(timer);
  }

  advance(ms = 0) {
    const end = this.time + ms;
    for (;;) {
      const [next] = [...this.timers].sort((a, b) => a.at - b.at);
      if (!next || next.at > end) break;
      this.timers.delete(next);
      this.time = Math.max(this.time, next.at);
      next.task();
    }
    this.time = end;
  }
}

export class ScriptedSocket {
  frames = [];
  closed = false;
  private read = 0;
  private messages = [];

  constructor(
    readonly url,
    readonly subprotocol,
    readonly handler,
    private readonly clock,
  ) {}

  send(frame) {
    const binary = typeof frame !== 'string' && this.subprotocol !== undefined;
    this.frames.push(binary ? frame : Buffer.from(frame).toString());
    for (const message of [binary ? decodeCbor(frame) : parseJson(this.frames.at(-1))].flat()) {
      this.messages.push(message);
    }
  }

  close() {
    this.closed = true;
  }

  /** Ends the tick, and returns what the client has sent since the last call. */
  take() {
    this.clock.advance();
    const fresh = this.messages.slice(this.read);
    this.read = this.messages.length;
    return fresh;
  }

  say(...messages) {
    this.handler.frame(this.subprotocol ? encodeCbor(messages) : stringifyJson(messages));
  }

  ok(...requests) {
    this.say(...requests.map(({ id }) => ({ op: 'ok', id })));
  }

  refuse({ id }, code) {
    this.say({ op: 'error', id, code, message: `Refused with ${code}.` });
  }

  /** Completes the handshake. */
  accept(welcome = {}) {
    this.handler.open();
    [this.hello] = this.take();
    const limits = { frameBytes: 16 << 20, eventBytes: 1 << 20 };
    this.say({ op: 'welcome', version: 1, broker: 'b', urls: [], beat: 1e7, limits, ...welcome });
    return this;
  }

  drop(cause = 'reset') {
    this.handler.closed(cause);
  }
}

export function seeded(seed) {
  let state = seed;
  return () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return state / 2 ** 32;
  };
}

export class Rig {
  clock = new ManualClock();
  sockets: ScriptedSocket[] = [];
  errors = [];
  gaps = [];
  states = [];
  client: Client;

  constructor(options = {}, urls = ['ws://a']) {
    const callbacks = {
      onError: (error) => this.errors.push(error),
      onGap: (gap) => this.gaps.push(gap),
      onState: (state) => this.states.push(state),
    };
    const open = (url, subprotocol, handler) => {
      this.sockets.push(new ScriptedSocket(url, subprotocol, handler, this.clock));
      return this.socket;
    };
    this.client = new Client(
      urls,
      { ...callbacks, ...options },
      { clock: this.clock, random: seeded(1), open },
    );
  }

  get socket() {
    return this.sockets[this.sockets.length - 1];
  }

  /** Lets time pass until the client has dialled again. */
  nextDial() {
    for (let waited = 0; this.socket.closed; waited += 5) {
      if (waited > 60_000) throw new Error('The client did not dial again.');
      this.clock.advance(waited === 0 ? 0 : 5);
    }
    return this.socket;
  }

  reconnect(welcome = {}) {
    this.socket.drop();
    return this.nextDial().accept(welcome);
  }

  /** Opens a subscription on stream `s`, and confirms it. */
  async subscribe(filter = {}, handler = undefined, options = {}) {
    const pending = this.client.subscribe('s', filter, handler, options);
    const request = this.socket.take().at(-1);
    this.socket.say({ op: 'cursor', stream: 's', group: request.group, cursor: cursor({ x: 0 }) });
    this.socket.ok(request);
    return Object.assign(await pending, { sent: request });
  }
}

export function connected(options = {}, welcome = {}) {
  const rig = new Rig(options);
  rig.socket.accept(welcome);
  return rig;
}

export const cursor = (sources) => ({ v: 1, time: 5, floor: 4, sources, closed: [] });

/** The events `{n}` of source `x` and publisher `p`, where `n` is both sequence number and event number. */
export function events(numbers, ids, fields = {}) {
  return {
    op: 'events',
    stream: 's',
    events: numbers.map((n) => ({ n })),
    subs: numbers.map(() => ids),
    source: 'x',
    base: numbers[0],
    at: numbers.map((n) => n - numbers[0]),
    publisher: 'p',
    first: numbers[0],
    ...fields,
  };
}

export const range = (from, to) => Array.from({ length: to - from + 1 }, (_, i) => from + i);

/** `pending`, `resolved`, or the code of the rejection. */
export function outcome(promise) {
  const settled = promise.then(
    () => 'resolved',
    (error) => error.code,
  );
  return Promise.race([settled, new Promise((resolve) => setImmediate(resolve, 'pending'))]);
}
