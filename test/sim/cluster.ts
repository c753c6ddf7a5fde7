import { Broker, type BrokerConfig } from '../../src/broker/broker.js';
import { Client } from '../../src/client/client.js';
import type { OpenSocket } from '../../src/client/connection/socket.js';
import type { ClientOptions } from '../../src/client/types.js';
import { type Random, randomId } from '../../src/core/clock.js';
import type { Point } from '../../src/overlay/peer.js';
import { ROWS_FRAME } from '../../src/protocol/rows.js';
import { accuracy } from './delaunay-oracle.js';
import { MemoryJournal } from './memory-journal.js';
import { type Host, Network, type NetworkOptions } from './network.js';
import { seeded } from './random.js';
import { VirtualClock } from './virtual-clock.js';

/** Promises settle between slices of virtual time. */
const SLICE_MS = 20;

export type Settings = Pick<
  BrokerConfig,
  | 'limits'
  | 'timers'
  | 'overlayTimers'
  | 'journal'
  | 'authenticate'
  | 'zone'
  | 'knownAddress'
  | 'onIdInUse'
  | 'measureLoad'
  | 'sharedAddress'
> & {
  /** The broker gets its own handle on the cluster's journal. */
  journalled?: boolean;
};

export interface Member {
  readonly url: string;
  readonly host: Host;
  readonly broker: Broker;
  up: boolean;
}

/** The simulated network has no paths, so clients use a second address beside the brokers'. */
const clientAddress = (url: string) => `${url}#client`;

/** Production brokers and clients on a virtual clock and network. */
export class Cluster {
  readonly clock = new VirtualClock();
  readonly random: Random;
  readonly network: Network;
  readonly journal: MemoryJournal;
  readonly members: Member[] = [];
  /** What brokers logged as errors, and exceptions that cost a link. None is expected. */
  readonly faults: string[] = [];
  private addresses = 0;

  constructor(
    seed: number,
    private readonly settings: Settings = {},
    network?: NetworkOptions,
  ) {
    this.random = seeded(seed);
    this.network = new Network(this.clock, this.random, network);
    this.journal = new MemoryJournal(this.clock, this.random);
  }

  get live(): Member[] {
    return this.members.filter((member) => member.up);
  }

  pick<T>(choices: readonly T[]): T {
    return choices[Math.floor(this.random() * choices.length)];
  }

  add({
    url = `ws://b${this.addresses++}`,
    position,
    join,
    id = undefined,
    wallOffset = 0,
    elapsed = undefined,
    drift = 0,
    settings = {},
  }: {
    url?: string;
    position?: Point;
    join?: string[];
    id?: string;
    wallOffset?: number;
    /** Where its elapsed time starts. */
    elapsed?: number;
    drift?: number;
    /** For this broker alone. */
    settings?: Settings;
  } = {}) {
    const { random, faults } = this;
    const host = this.network.host(url);
    host.wallOffset = wallOffset;
    host.setClock(elapsed ?? this.clock.now(), drift);
    const note = (fields: { err?: Error }, message: string) =>
      faults.push(`${message}: ${fields.err?.stack}`);
    const { journalled, ...config } = { ...this.settings, ...settings };
    const broker = new Broker({
      journal: journalled ? this.journal.handle(host) : undefined,
      ...config,
      id: id ?? randomId(random),
      url,
      position,
      join: join ?? this.live.slice(0, 3).map((member) => member.url),
      clock: host.clock,
      random,
      dial: host.dial,
      log: {
        debug() {},
        info() {},
        warn: (fields, message) => 'err' in fields && note(fields as never, message),
        error: note,
      },
    });
    host.listen(url, (wire) => broker.acceptPeer(wire));
    host.listen(clientAddress(url), (wire) => {
      const held: Buffer[] = [];
      let paused = false;
      const read = () => {
        for (let frame = !paused && held.shift(); frame; frame = !paused && held.shift())
          session.frame(frame, false);
      };
      const session = broker.acceptClient(
        {
          send: (frame) => wire.send(frame),
          close: () => wire.close(),
          // As a ping would, once all before it has arrived.
          whenRead: (task) => wire.whenTaken(task),
          pause() {
            paused = true;
          },
          resume() {
            paused = false;
            host.clock.soon(read);
          },
          get buffered() {
            return wire.buffered;
          },
        },
        'json',
      );
      return {
        frame(bytes) {
          held.push(bytes as Buffer);
          read();
        },
        activity() {},
        drained: () => session.drained(),
        closed: () => session.closed(),
      };
    });
    broker.start();
    const member: Member = { url, host, broker, up: true };
    this.members.push(member);
    return member;
  }

  /** Adds brokers at random positions, or at these, and waits for the overlay to be right. */
  async grow(brokers: number | readonly Point[]): Promise<Member[]> {
    const positions = typeof brokers === 'number' ? new Array(brokers).fill(undefined) : brokers;
    const added = positions.map((position) =>
      this.add({ position, join: this.live.slice(0, 1).map(({ url }) => url) }),
    );
    await this.settle();
    return added;
  }

  async settle(limitMs = 60_000): Promise<void> {
    const right = () => accuracy(this.live.map(({ broker }) => broker.context.mesh)) === 1;
    await this.until(() => this.live.every(({ broker }) => broker.ready) && right(), limitMs, 250);
  }

  crash(member: Member, silent = false): void {
    member.up = false;
    member.host.crash({ silent });
  }

  /** As SIGTERM. */
  drain(member: Member, done = () => {}): void {
    member.up = false;
    member.host.clock.soon(() =>
      member.broker.drain(() =>
        // Long enough for its last frames to arrive, as a real socket's would after the process has gone.
        member.host.clock.after(50, () => {
          member.host.crash();
          done();
        }),
      ),
    );
  }

  client(member: Member, options: ClientOptions = {}): { client: Client; host: Host } {
    const host = this.network.host('client');
    const environment = { clock: host.clock, random: this.random, open: this.socketsOf(host) };
    return { client: new Client(member.url, { keepTrying: true, ...options }, environment), host };
  }

  /** How a host opens JSON connections to brokers. */
  socketsOf(host: Host): OpenSocket {
    return (url, _subprotocol, handler) => {
      const wire = host.dial(clientAddress(url), {
        frame: (bytes) =>
          handler.frame(bytes[0] === ROWS_FRAME ? Buffer.from(bytes) : Buffer.from(bytes).toString()),
        activity() {},
        closed: (_refused, cause) => handler.closed(cause),
      });
      host.clock.soon(() => handler.open());
      return { send: (data) => wire.send(Buffer.from(data)), close: () => wire.close() };
    };
  }

  total(counter: keyof Broker['context']['counters']): number {
    return this.members.reduce((sum, { broker }) => sum + broker.context.counters[counter], 0);
  }

  async run(ms: number, slice = SLICE_MS): Promise<void> {
    for (let left = ms; left > 0; left -= slice) {
      this.clock.run(Math.min(slice, left));
      await new Promise((resolve) => process.nextTick(resolve));
    }
  }

  async until(condition: () => boolean, limitMs = 30_000, step = SLICE_MS): Promise<void> {
    for (const end = this.clock.now() + limitMs; !condition(); await this.run(step, step)) {
      if (this.clock.now() > end)
        throw new Error(`Not within ${limitMs} virtual ms: ${condition}\n${this.faults.join('\n')}`);
    }
  }

  /** Lets virtual time pass until the promise settles. */
  async outcome<T>(promise: Promise<T>, limitMs = 30_000, step = 1): Promise<T> {
    let settled = false;
    const mark = () => {
      settled = true;
    };
    promise.then(mark, mark);
    await this.until(() => settled, limitMs, step);
    return promise;
  }
}
