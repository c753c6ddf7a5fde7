/** Turns a seed into a schedule. Each seed uses only a few kinds of fault, so that most losses have no excuse. */

import { seeded } from '../random.js';
import { withOverloads } from './overloads.js';
import {
  type Action,
  type Box,
  type Clocks,
  type Fault,
  KEYED_STREAM,
  PLAIN_STREAM,
  REPLAY_WINDOW,
  type Schedule,
  SOURCE_MEMORY,
  type Step,
} from './schedule.js';

const CLIENTS_AT = 1000;
const STORM_AT = 2500;
const MOST_BROKERS = 7;

const upTo = (count: number) => Array.from({ length: count }, (_, i) => i);

export function generate(seed: number): Schedule {
  return withOverloads(new Generator(seed).schedule());
}

class Generator {
  private readonly random: () => number;
  private readonly steps: Step[] = [];
  /** When the broker at each address starts. Those that have been stopped are absent. */
  private readonly running = new Map<number, number>();
  private readonly positions: [number, number][] = [];
  private readonly filters: { client: number; id: number }[] = [];
  private readonly clients: number[];
  private readonly keys: number;
  private readonly wrongClocks: boolean;
  private readonly keyedShare: number;
  private readonly ttlShare: number;
  private readonly plainStream: string;
  private journal: 'none' | 'all' | 'some';
  /** When the last fault is over. */
  private end = STORM_AT;

  constructor(private readonly seed: number) {
    this.random = seeded(seed + 2 ** 32);
    this.clients = upTo(this.between(3, 5));
    this.keys = this.pick([3, 8, 20]);
    this.wrongClocks = this.chance(0.4);
    this.keyedShare = this.pick([0, 0.5, 0.5, 0.8, 1]);
    this.ttlShare = this.pick([0, 0.1, 0.5]);
    this.plainStream = this.pick([PLAIN_STREAM, PLAIN_STREAM, KEYED_STREAM]);
    this.journal = this.pick(['none', 'none', 'none', 'all', 'all', 'all', 'some']);
  }

  schedule(): Schedule {
    const tight = this.chance(0.15);
    const limits = {
      ...(this.chance(0.3) && { summaryBoxes: 2 }),
      // Without shortcuts, or with few, these small meshes have relays as large ones do.
      ...(this.seed % 5 < 3 && { shortcuts: this.seed % 5 < 2 ? 0 : 1 }),
      // Deliveries and snapshots are cut after every few events, and all work waits for its turn.
      ...(this.seed % 7 >= 4 && { stepDeliveries: 1 + (this.seed % 11) ** 3, turn: 0 }),
      // Owners write checkpoints, take over each other's logs and delete them, in the midst of the faults.
      ...(this.seed % 4 > 0 && { checkpoint: 300 * (this.seed % 4) ** 2, checkpointBytes: 1 }),
      ...(tight && { pendingBytes: 48_000, linkBytes: 4000, bytesPerSecond: 200_000 }),
      ...(tight && this.chance(0.5) && { publishRate: 20 }),
    };
    for (const broker of upTo(this.between(3, MOST_BROKERS - 1))) this.start(0, broker);
    for (const client of this.clients) {
      this.connect(client);
      for (const _ of upTo(2)) this.subscribe(CLIENTS_AT + 500, client);
    }
    const stormEnd = STORM_AT + this.between(4000, 16_000);
    const kinds = upTo(this.between(1, 4)).map(() => this.pick(this.faults()));
    const times = upTo(this.between(1, 6)).map(() => this.between(STORM_AT + 500, stormEnd));
    for (const at of times.sort((a, b) => a - b)) {
      // Requests that are under way when a fault strikes find the most.
      for (const _ of upTo(4)) this.write(at - this.between(0, 40));
      for (const _ of upTo(3)) this.act(at + this.between(0, 1500));
      this.pick(kinds)(at);
    }
    for (const _ of upTo(60)) this.act(this.between(STORM_AT, stormEnd));
    for (const _ of upTo(25)) this.act(this.between(stormEnd, Math.max(stormEnd, this.end) + 3000));
    if (tight) this.burst(this.between(STORM_AT, stormEnd));
    if (this.chance(0.1)) this.add(this.end + 2.5 * REPLAY_WINDOW, { do: 'wait' });
    if (this.keyedShare > 0 && this.chance(0.5)) this.viewer([...times, STORM_AT, stormEnd, this.end]);
    return { seed: this.seed, limits, steps: this.steps.sort((a, b) => a.at - b.at) };
  }

  private faults(): ((at: number) => void)[] {
    const one = (make: (broker: number) => Fault | Action) => (at: number) =>
      this.add(at, make(this.victim(at)));
    const stop = (how: 'crash' | 'vanish' | 'drain') => (at: number) => this.stop(at, this.victim(at), how);
    const partition = (at: number) => this.partition(at, this.outage());
    const damages = ['neighbours', 'parent', 'children', 'summary', 'version'] as const;
    const general = [
      stop('crash'),
      stop('crash'),
      stop('vanish'),
      stop('drain'),
      partition,
      partition,
      one((broker) => ({ do: 'dropLinks', broker })),
      one((broker) => ({ do: 'pause', broker, ms: this.outage() })),
      one((broker) => ({ do: 'block', broker, to: this.between(0, 3), ms: this.outage() })),
      one((broker) => ({ do: 'corrupt', broker, damage: this.pick(damages) })),
      (at: number) => this.renewInSplit(at),
      (at: number) => this.join(at),
      (at: number) => this.together(at, ['drain']),
      (at: number) => this.together(at, ['drain', 'crash', 'join']),
      (at: number) => this.restartAll(at),
      (at: number) => {
        const client = this.pick(this.clients);
        if (this.chance(0.7)) this.add(at, { do: 'disconnect', client });
        if (this.chance(0.7)) this.add(at, { do: 'stall', client, ms: this.outage() });
      },
    ];
    const clocks = [
      one((broker) => ({ do: 'setClock', broker, skew: this.skew() })),
      one(() => ({ do: 'setClientClock', client: this.pick(this.clients), skew: this.skew() })),
    ];
    const journal = [
      (at: number) => this.troubleJournal(at),
      (at: number) => this.troubleJournal(at),
      (at: number) => this.troubleJournal(at),
      (at: number) => this.restartAll(at),
      (at: number) => this.together(at, ['crash']),
      one(() => ({ do: 'trimJournal', keep: this.pick([0, 5, 20]) })),
      one(() => ({ do: 'wipeJournal' })),
      (at: number) => this.rollingRestart(at),
    ];
    return [...general, ...(this.wrongClocks ? clocks : []), ...(this.journal === 'none' ? [] : journal)];
  }

  private start(at: number, broker: number, how: { sameId?: true; noJoin?: true } = {}): void {
    if (!this.positions[broker] || this.chance(0.3))
      this.positions[broker] = [this.between(-170, 170), this.between(-80, 80)];
    const journal = this.journal === 'all' || (this.journal === 'some' && this.chance(0.5)) || undefined;
    this.running.set(broker, at);
    this.add(at, {
      do: 'start',
      broker,
      position: this.positions[broker],
      journal,
      zone: this.seed % 3 === 0 ? `z${broker % (2 + (this.seed % 2))}` : undefined,
      ...how,
      ...this.clocks(),
    });
  }

  private join(at: number): void {
    const free = upTo(MOST_BROKERS).filter((broker) => !this.running.has(broker));
    if (free.length > 0) this.start(at, this.pick(free));
  }

  private stop(at: number, broker: number, how: 'crash' | 'vanish' | 'drain', restart = this.chance(0.5)) {
    this.add(at, { do: how, broker });
    this.running.delete(broker);
    if (restart || this.running.size === 0) {
      const sameId = this.chance(0.4) || undefined;
      const noJoin = (broker === 0 && this.chance(0.5)) || undefined;
      this.start(at + this.between(1, 3000), broker, { sameId, noJoin });
    } else if (how === 'vanish' && this.chance(0.5))
      this.add(at + this.between(5000, 2 * REPLAY_WINDOW), { do: 'forget' });
  }

  private partition(at: number, ms: number): void {
    const victim = this.victim(at);
    const brokers = upTo(MOST_BROKERS).filter((broker) => broker === victim || this.chance(0.3));
    this.add(at, { do: 'partition', brokers, clients: this.clients.filter(() => this.chance(0.4)), ms });
  }

  /** Values come due during a split, in which one side may have written them again. */
  private renewInSplit(at: number): void {
    for (const key of upTo(4).map((i) => `lease${i}`)) {
      const put = { do: 'put', key, x: 45, y: this.between(0, 99) } as const;
      this.add(at - 200, { ...put, client: this.pick(this.clients), ttl: 8 });
      this.add(at + this.between(100, 6000), { ...put, client: this.pick(this.clients), ttl: 3600 });
    }
    this.partition(at, this.pick([9000, 9000, 2 * REPLAY_WINDOW]));
  }

  /** Strikes several brokers at the same moment, or all but one. */
  private together(at: number, ways: ('drain' | 'crash' | 'join')[]): void {
    const [spared, share, spread] = [this.victim(at), this.pick([0.6, 1]), this.pick([0, 30])];
    for (const broker of this.up(at)) {
      if (broker === spared || !this.chance(share)) continue;
      const [how, when] = [this.pick(ways), at + this.between(0, spread)];
      if (how === 'join') this.join(when);
      else this.stop(when, broker, how, this.chance(0.3));
    }
  }

  private restartAll(at: number): void {
    const [brokers, how] = [this.up(at), this.pick(['crash', 'drain'] as const)];
    const back = at + this.pick([500, 3000, 12_000]);
    for (const broker of brokers) this.add(at, { do: how, broker });
    for (const broker of brokers) this.start(back + this.between(0, 300), broker);
  }

  /** Turns the journal on, where it was not. */
  private rollingRestart(at: number): void {
    this.journal = 'all';
    this.up(at).forEach((broker, i) => void this.stop(at + i * 3500, broker, 'drain', true));
  }

  private troubleJournal(at: number): void {
    const fault = this.pick([
      'outage',
      'freeze',
      'delayWrites',
      'loseWrites',
      'loseAcknowledgements',
    ] as const);
    const [broker, ms] = [this.chance(0.6) ? this.victim(at) : undefined, this.outage()];
    this.add(at, { do: 'journal', fault, broker, ms });
    for (const _ of upTo(6)) this.write(at + this.between(0, 300));
    if (broker === undefined || this.chance(0.3)) return;
    this.stop(at + this.between(300, 1000), broker, 'crash');
    if (this.chance(0.4)) this.restartAll(at + ms + 1500);
  }

  private connect(client: number, broker?: number): void {
    this.add(CLIENTS_AT, {
      do: 'connect',
      client,
      kind: this.pick(['library', 'library', 'library', 'bare', 'hello', 'resuming']),
      broker: broker ?? this.victim(CLIENTS_AT),
      confined: this.chance(0.1) ? [10, 80, 10, 80] : undefined,
      tokenMs: this.chance(0.1) ? this.between(4000, 10_000) : undefined,
      ...this.clocks(),
    });
  }

  /** A client that writes nothing, so that its pans may be answered from cached regions. It pans around these times. */
  private viewer(times: number[]): void {
    const client = this.clients.length;
    this.connect(client, this.between(0, 2));
    for (const id of upTo(2).map((i) => this.filters.length + i)) {
      let box = this.box();
      const margin = this.chance(0.4) ? 10 : undefined;
      this.add(CLIENTS_AT + 500, { do: 'track', client, id, box, margin });
      let at = STORM_AT;
      for (const time of times.toSorted((a, b) => a - b)) {
        at = Math.max(at, time + this.between(-800, 800));
        for (const _ of upTo(this.between(2, 6))) {
          at += this.pick([1, 30, 150, 400, 1200]);
          const [dx, dy] = [box[0], box[2]].map((low) => this.between(low > 0 ? -12 : 0, low < 50 ? 12 : 0));
          box = [box[0] + dx, box[1] + dx, box[2] + dy, box[3] + dy];
          this.add(at, { do: 'refilter', client, id, box });
          if (this.chance(0.4)) this.write(at + this.between(-30, 10));
        }
      }
    }
  }

  private subscribe(at: number, client: number): void {
    const [id, box] = [this.filters.length, this.box()];
    const keyed = this.chance(this.keyedShare);
    // Half keep their first filter, since a change of filter excuses some of what they might miss.
    this.filters.push({ client, id: this.chance(0.5) ? id : -1 });
    if (keyed && this.chance(0.6))
      this.add(at, { do: 'track', client, id, box, margin: this.chance(0.4) ? 10 : undefined });
    else {
      const agoMs = at > STORM_AT + 3000 && this.chance(0.4) ? 3000 : undefined;
      this.add(at, {
        do: 'subscribe',
        client,
        id,
        stream: keyed ? KEYED_STREAM : this.plainStream,
        box,
        agoMs,
      });
    }
  }

  private act(at: number): void {
    const [client, roll, filter] = [this.pick(this.clients), this.random(), this.pick(this.filters)];
    if (roll < 0.03) this.subscribe(at, client);
    else if (roll < 0.1 && filter.id >= 0) this.add(at, { do: 'refilter', ...filter, box: this.box() });
    else if (roll < 0.22 && this.keyedShare > 0)
      this.add(at, { do: 'query', client, box: this.chance(0.3) ? this.box() : undefined });
    else this.write(at);
  }

  private write(at: number): void {
    const [client, x, y] = [this.pick(this.clients), this.between(0, 99), this.between(0, 99)];
    const key = `k${this.between(1, this.keys)}`;
    if (!this.chance(this.keyedShare)) {
      const count = this.chance(0.3) ? 3 : undefined;
      this.add(at, { do: 'publish', client, stream: this.plainStream, x, y, count });
    } else if (this.chance(0.1)) this.add(at, { do: 'delete', client, key });
    else {
      const ttl = this.chance(this.ttlShare) ? this.pick([1, 3, 6, 3600]) : undefined;
      this.add(at, { do: 'put', client, key, x, y, ttl });
    }
  }

  /** More than a stalled client may have waiting, though no one publisher's share is. */
  private burst(at: number): void {
    const stream = this.plainStream;
    this.add(at, { do: 'stall', client: this.pick(this.clients), ms: 2000 });
    for (const i of upTo(4))
      for (const client of this.clients)
        this.add(at + 10 * i, { do: 'publish', client, stream, x: 45, y: 50, count: 2, padding: 2000 });
  }

  private add(at: number, step: Fault | Action): void {
    this.steps.push({ at, ...step });
    if (!('client' in step) || 'ms' in step) this.end = Math.max(this.end, at + ('ms' in step ? step.ms : 0));
  }

  private up(at: number): number[] {
    return [...this.running].filter(([, since]) => since <= at).map(([broker]) => broker);
  }

  private victim(at: number): number {
    return this.pick(this.up(at)) ?? 0;
  }

  /** Most are well within the replay window. */
  private outage(): number {
    const roll = this.random();
    if (roll < 0.8) return this.between(100, REPLAY_WINDOW * 0.6);
    return roll < 0.98 ? this.between(REPLAY_WINDOW, 3 * REPLAY_WINDOW) : SOURCE_MEMORY + REPLAY_WINDOW * 2;
  }

  private clocks(): Clocks {
    if (!this.wrongClocks) return {};
    return { skew: this.skew(), elapsed: this.between(0, 1e9), drift: this.between(-5, 5) / 10_000 };
  }

  private skew(): number {
    return this.pick([0, 0, 300, 5000, 5000, 600_000]) * this.pick([1, -1]) || 0;
  }

  private box(): Box {
    const [x, y] = [this.between(0, 45), this.between(0, 45)];
    return [x, x + this.between(30, 70), y, y + this.between(30, 70)];
  }

  private between(low: number, high: number): number {
    return Math.floor(low + this.random() * (high - low + 1));
  }

  private chance(share: number): boolean {
    return this.random() < share;
  }

  private pick<const T>(choices: readonly T[]): T {
    return choices[Math.floor(this.random() * choices.length)];
  }
}
