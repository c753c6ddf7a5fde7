/** Set-up for the model tests: brokers' parts on a virtual clock, joined by links that a test controls. */

import { Services } from '../../src/broker/services.js';
import { HybridClock } from '../../src/core/hybrid-clock.js';
import { silentLogger } from '../../src/core/logger.js';
import { MemoryBudget } from '../../src/core/memory-budget.js';
import { Scheduler } from '../../src/core/scheduler.js';
import { Signal } from '../../src/core/signal.js';
import { makeBatch, offsetOf } from '../../src/log/record-batch.js';
import { EventBlock } from '../../src/match/event-block.js';
import { decodeFrame, encodeMessage } from '../../src/overlay/codec.js';
import { Mesh } from '../../src/overlay/mesh.js';
import { DEFAULT_LIMITS, DEFAULT_TIMERS } from '../../src/protocol/limits.js';
import { seeded } from '../sim/random.js';
import { VirtualClock } from '../sim/virtual-clock.js';

export const range = (count: number, first = 0) => Array.from({ length: count }, (_, i) => first + i);
export const blockOf = (events: object[]) => EventBlock.fromTexts(events.map((each) => JSON.stringify(each)));
export const eventsOf = (block) => range(block.count).map((row) => JSON.parse(block.text(row)));
export const draftOf = (events: object[], rest = {}) => ({
  events: blockOf(events),
  publisher: 'p',
  first: 1,
  ...rest,
});
export const batchOf = (events: object[], time: number, base: number, rest = {}) =>
  makeBatch(draftOf(events, rest), time, base);
/** A batch's events, each with the sequence number that the batch gives it. */
export const numbered = (batch) =>
  batch
    ? eventsOf(batch.events).map((event, row) => ({ ...event, seq: batch.base + offsetOf(batch, row) }))
    : [];

/** Runs a check for each seed, and names the seed that fails. */
export async function forSeeds(count: number, check: (world: World) => unknown) {
  for (const seed of range(count, 1)) {
    try {
      await check(new World(seed));
    } catch (error) {
      error.message = `seed ${seed}: ${error.message}`;
      throw error;
    }
  }
}

export class World {
  readonly clock = new VirtualClock();
  readonly random;
  /** A message takes up to this long. Those on one link keep their order. */
  maxDelay = 0;
  loses = (_message, _from: string, _to: string) => false;
  backlog = (_from: string, _to: string) => 0;
  private readonly meshes = new Map();
  private readonly arrivals = new Map<string, number>();

  constructor(seed = 1) {
    this.random = seeded(seed);
  }

  int = (below: number) => Math.floor(this.random() * below);
  chance = (p: number) => this.random() < p;
  pick = (choices) => choices[this.int(choices.length)];
  shuffled = (items) => {
    const left = [...items];
    return items.map(() => left.splice(this.int(left.length), 1)[0]);
  };

  /** Lets time pass, and promises settle. */
  async run(ms: number, step = 50) {
    for (let left = ms; left > 0; left -= step) {
      this.clock.run(Math.min(step, left));
      await new Promise((resolve) => process.nextTick(resolve));
    }
  }

  /** @param ahead How far this broker's time of day is ahead of the world's. */
  context({ at = [0, 0], ahead = 0, limits = {}, timers = {}, journal = undefined } = {}) {
    // Elapsed time has nothing in common with the time of day, or with another broker's.
    const startedAt = this.clock.now() - 1e7 * (this.meshes.size + 1);
    const clock = {
      /** A test may change it, to step the time of day. */
      ahead,
      now: () => this.clock.now() - startedAt,
      wall: () => this.clock.now() + clock.ahead,
      after: (ms, task) => this.clock.after(ms, () => mesh.crashed || task()),
      soon: (task) => this.clock.soon(() => mesh.crashed || task()),
    };
    const stateChanged = new Signal(clock);
    const mesh = Object.assign(this.mesh(at), { versions: new HybridClock(clock) });
    mesh.onChange(() => stateChanged.notify());
    return {
      clock,
      random: this.random,
      log: silentLogger,
      limits: { ...DEFAULT_LIMITS, ...limits },
      timers: { ...DEFAULT_TIMERS, ...timers },
      counters: { forwarded: 0, received: 0, wasted: 0, replayed: 0 },
      memory: new MemoryBudget(limits.memoryBytes ?? DEFAULT_LIMITS.memoryBytes),
      scheduler: new Scheduler(clock, timers.turn ?? DEFAULT_TIMERS.turn),
      stateChanged,
      mesh,
      journal,
    };
  }

  /** All of a broker but its overlay and its clients. */
  broker(options = {}) {
    const context = this.context(options);
    const services = new Services(context);
    this.everyTick(context, () => services.tick());
    return Object.assign(services, { context, id: context.mesh.self.id });
  }

  everyTick({ clock, timers, stateChanged }, task: () => void) {
    const tick = () => {
      task();
      stateChanged.notify();
      clock.after(timers.repair, tick);
    };
    clock.soon(tick);
  }

  link(a, b) {
    const ends = [a.context.mesh, b.context.mesh];
    for (const [i, end] of ends.entries()) end.neighbors = [...end.neighbors, ends[1 - i].self];
    for (const end of ends) for (const task of end.changed) task();
  }

  unlink(a, b) {
    const ends = [a.context.mesh, b.context.mesh];
    for (const [i, end] of ends.entries()) {
      const { id } = ends[1 - i].self;
      end.neighbors = end.neighbors.filter((peer) => peer.id !== id);
      for (const task of [...end.down, ...end.changed]) task(id);
    }
  }

  /** Calls to it fail as `gone` from now on. */
  crash(broker) {
    const { mesh } = broker.context;
    mesh.crashed = true;
    for (const { id } of mesh.neighbors) {
      const other = this.meshes.get(id);
      // It is missing until its address has refused, which here takes no time.
      other.missing = [mesh.self];
      this.unlink(broker, { context: { mesh: other } });
      other.missing = [];
    }
  }

  private carry(from: string, to: string, message, arrive) {
    if (this.meshes.get(from).crashed || this.loses(message, from, to)) return;
    const bytes = Buffer.from(encodeMessage(message));
    const now = this.clock.now();
    const at = Math.max(this.arrivals.get(from + to) ?? 0, now + this.int(this.maxDelay + 1));
    this.arrivals.set(from + to, at);
    this.clock.after(at - now, () => this.meshes.get(to).crashed || arrive(decodeFrame(bytes)[0]));
  }

  private mesh(point) {
    const id = `b${this.meshes.size}`;
    const self = { id, incarnation: 1, url: `ws://${id}`, position: point, point };
    const handlers = new Map();
    const dispatch = (to, message, reply?) =>
      this.carry(id, to.id, message, (copy) =>
        this.meshes.get(to.id).handlers.get(copy.t)?.(copy, self, reply),
      );
    const mesh = {
      self,
      handlers,
      neighbors: [],
      missing: [],
      silentJoinAddresses: [],
      changed: [],
      down: [],
      joined: true,
      repairing: false,
      crashed: false,
      onChange: (task) => mesh.changed.push(task),
      onLinkDown: (task) => mesh.down.push(task),
      handle: (type, handler) => handlers.set(type, handler),
      serve: (type, handler) => handlers.set(type, handler),
      buffered: (to) => this.backlog(id, to),
      send: (to, message) => dispatch(to, message),
      isLinked: (peer) => mesh.neighbors.some((neighbor) => neighbor.id === peer.id),
      connect() {},
      keepLinks() {},
      callOrRelay: Mesh.prototype.callOrRelay,
      context: { random: this.random },
      call: (to, request, timeout, done) => {
        let open = true;
        const finish = (outcome) => {
          if (!open || mesh.crashed) return;
          open = false;
          done(outcome);
        };
        const { crashed } = this.meshes.get(to.id);
        this.clock.after(crashed ? 1 : timeout, () => finish({ failure: crashed ? 'gone' : 'timeout' }));
        dispatch(to, request, (answer) =>
          this.carry(to.id, id, { t: `${request.t} reply`, answer }, ({ answer }) => finish({ answer })),
        );
      },
    };
    this.meshes.set(id, mesh);
    return mesh;
  }
}

/**
 * A journal in memory. Each write takes as long as `delay` says, and stays in order among its kind. A test can
 * `drop` the oldest entries, as retention does, or `wipe` everything.
 */
export function memoryJournal({ clock }: World, delay = () => 0) {
  const entries = [];
  const state = { id: 'journal', first: 1, keptSince: 0 };
  const drop = (count: number) => {
    for (const { time } of entries.splice(0, count)) {
      state.first++;
      state.keptSince = Math.max(state.keptSince, time + 1);
    }
  };
  const files = new Map();
  const inOrder = () => {
    let last = 0;
    return (task) =>
      new Promise((resolve) => {
        last = Math.max(last, clock.now() + delay());
        clock.after(last - clock.now(), () => resolve(void task()));
      });
  };
  const [entryWrite, valueWrite] = [inOrder(), inOrder()];
  return {
    entries,
    files,
    drop,
    wipe() {
      drop(entries.length);
      files.clear();
      Object.assign(state, { id: `${state.id}x`, first: 1 });
    },
    writable: true,
    unwritableReason: '',
    append: (_stream, source, entry) =>
      entryWrite(() => entries.push({ ...entry, source, bytes: Buffer.from(entry.bytes) })),
    read: async (_stream, source, after, since) =>
      entries.filter((each) => each.source === source && each.to > after && each.time >= since).slice(0, 3),
    sources: async () => [...new Set(entries.map(({ source }) => source))],
    inspect: async () => ({ ...state, last: state.first + entries.length - 1 }),
    head: async (_stream, source) => entries.findLast((entry) => entry.source === source)?.to,
    announce() {},
    onAnnounce() {},
    fileCapacity: Infinity,
    putFile: (name, bytes) => valueWrite(() => files.set(name, Buffer.from(bytes))),
    listFiles: async () => ({ files: [...files.keys()].map((name) => ({ name, parts: 1 })) }),
    readFile: async ({ name }) => files.get(name),
    deleteFiles: (list) => valueWrite(() => list.map(({ name }) => files.delete(name))),
  };
}
