/**
 * A depth-first search over every order in which a few brokers can get their messages. Each connection
 * delivers in order, a scenario's events may fall between any two deliveries, and timers fire when
 * nothing else can happen. A state that has been seen is not explored again.
 */

import type { Random } from '../../../src/core/clock.js';
import { decodeFrame } from '../../../src/overlay/codec.js';
import type { Point } from '../../../src/overlay/peer.js';
import { accuracy } from '../../sim/delaunay-oracle.js';
import type { Input, Output, Spec } from './process.js';
import { type Inbox, Inboxes, type Local, LocalStates } from './states.js';

export interface Scenario {
  /** Of the brokers a, b, c and d. Those that do not join in an event form a settled mesh first. */
  positions: readonly Point[];
  /** Such as `join d` or `crash a`. A join goes through the first broker that stays. */
  events: readonly string[];
}

export interface SearchOptions {
  maxStates?: number;
  /** The virtual time by which every order must have ended. */
  limitMs?: number;
  tamper?: Spec['tamper'];
}

export interface SearchResult {
  states: number;
  exhausted: boolean;
  /** The most virtual time that any order needed. At 0, none needed a timer. */
  slowestMs: number;
  /** The steps of an order that did not end in the triangulation. */
  failure?: string[];
}

interface State {
  /** Undefined for a broker that is not running. */
  locals: (Local | undefined)[];
  inboxes: Inbox[];
  /** The events yet to happen. */
  events: readonly string[];
  now: number;
}

type Move = { broker: number; item: Output } | { event: string; reset?: boolean } | { at: number };

const IDS = 'abcd';
/** Long enough for the links that the first joins left over to close. */
const SETTLE_MS = 7000;
const LIMIT_MS = 10_000;
const MAX_STEPS = 10_000;
const START: Input = { kind: 'start' };
const LEAVE: Input = { kind: 'leave' };

const subject = (event: string) => IDS.indexOf(event.slice(-1));
const otherEnd = (wire: string, broker: number) => IDS.indexOf(wire[wire[0] === IDS[broker] ? 1 : 0]);

class Model {
  private readonly inboxes = new Inboxes();
  private readonly brokers: LocalStates[];
  private readonly times = new Map<number, Input>();
  private readonly hasTwins: boolean;

  constructor(
    private readonly scenario: Scenario,
    tamper: Spec['tamper'],
  ) {
    const ids = [...IDS.slice(0, scenario.positions.length)];
    this.hasTwins = new Set(scenario.positions.map(String)).size < ids.length;
    const joins = (id: string) => scenario.events.includes(`join ${id}`);
    const founder = ids.find((id) => !joins(id)) as string;
    const staying = ids.find((id) => !scenario.events.some((event) => event.endsWith(` ${id}`))) as string;
    this.brokers = ids.map((id, i) => {
      const join = [joins(id) ? staying : founder];
      return new LocalStates({ id, position: scenario.positions[i], join, tamper }, this.inboxes);
    });
  }

  /** The mesh before the scenario's events, formed in one fixed order. */
  settled(): State {
    const { positions, events } = this.scenario;
    const inboxes = positions.map(() => this.inboxes.empty);
    let state: State = { locals: positions.map(() => undefined), inboxes, events: [], now: 0 };
    const deliverAll = () => {
      for (let [move] = this.moves(state); move; [move] = this.moves(state)) state = this.apply(state, move);
    };
    for (const event of positions.map((_, i) => `join ${IDS[i]}`)) {
      if (!events.includes(event)) state = this.apply(state, { event });
      deliverAll();
    }
    while (state.now < SETTLE_MS) {
      state = this.apply(state, this.timerMove(state));
      deliverAll();
    }
    return { ...state, events };
  }

  /** The events and deliveries that can come next. A crash loses the frames under way, or does not. */
  moves({ events, inboxes }: State): Move[] {
    // Taking a connection only sends a hello, and commutes with every other step of a broker that will
    // neither move nor end. So the orders in which it comes first stand for all.
    for (const [broker, { heads }] of inboxes.entries()) {
      const item = heads.find(({ kind }) => kind === 'accept');
      if (item && !this.hasTwins && !events.some((event) => subject(event) === broker))
        return [{ broker, item }];
    }
    const moves: Move[] = [];
    for (const event of events) {
      moves.push({ event });
      if (event.startsWith('crash')) moves.push({ event, reset: true });
    }
    inboxes.forEach(({ heads }, broker) => {
      for (const item of heads) moves.push({ broker, item });
    });
    return moves;
  }

  timerMove({ locals }: State): { at: number } {
    return { at: Math.min(...locals.map((local) => local?.nextTimer ?? Number.POSITIVE_INFINITY)) };
  }

  apply(before: State, move: Move): State {
    const state = { ...before, locals: [...before.locals], inboxes: [...before.inboxes] };
    if ('item' in move) {
      state.inboxes[move.broker] = this.inboxes.take(state.inboxes[move.broker], move.item);
      this.feed(state, move.broker, move.item);
    } else if ('at' in move) {
      state.now = move.at;
      for (const broker of state.locals.keys()) this.feed(state, broker, this.time(move.at));
    } else {
      const broker = subject(move.event);
      state.events = state.events.filter((event) => event !== move.event);
      if (move.event.startsWith('join')) {
        state.locals[broker] = this.brokers[broker].initial;
        for (const input of [this.time(state.now), START]) this.feed(state, broker, input);
      } else {
        if (move.event.startsWith('leave')) this.feed(state, broker, LEAVE);
        this.end(state, broker, move.reset);
      }
    }
    return state;
  }

  private time(at: number): Input {
    const input = this.times.get(at) ?? { kind: 'time', at };
    this.times.set(at, input);
    return input;
  }

  private feed(state: State, broker: number, input: Input): void {
    const from = state.locals[broker];
    if (!from) return;
    const { local, outputs } = this.brokers[broker].step(from, input);
    state.locals[broker] = local;
    for (const item of outputs) {
      if (item.kind === 'close') {
        state.inboxes[broker] = this.inboxes.without(state.inboxes[broker], ({ wire }) => wire === item.wire);
      }
      this.send(state, broker, item);
    }
  }

  /** What is sent to a closed socket is dropped at once, since nobody could tell when it arrives. */
  private send(state: State, from: number, item: Output): void {
    const { wire, kind } = item;
    const to = otherEnd(wire, from);
    const local = state.locals[to];
    const inbox = state.inboxes[to];
    if (!local) {
      if (kind === 'accept') this.send(state, to, this.inboxes.item({ kind: 'refuse', wire }));
    } else if (kind === 'accept' || local.open.has(wire) || inbox.heads.some((head) => head.wire === wire)) {
      state.inboxes[to] = this.inboxes.add(inbox, item);
    }
  }

  /** The process ends, and the system closes its sockets. */
  private end(state: State, broker: number, reset = false): void {
    const waiting = state.inboxes[broker].heads.filter(({ kind }) => kind === 'accept');
    const wires = [...(state.locals[broker]?.open ?? []), ...waiting.map(({ wire }) => wire)];
    state.locals[broker] = undefined;
    state.inboxes[broker] = this.inboxes.empty;
    const lost = ({ kind, wire }: Output) => reset && kind === 'frame' && wire.includes(IDS[broker]);
    state.inboxes = state.inboxes.map((inbox) => this.inboxes.without(inbox, lost));
    for (const wire of wires) this.send(state, broker, this.inboxes.item({ kind: 'close', wire }));
  }
}

function isTriangulated({ locals }: State): boolean {
  const views = locals.flatMap((local) => (local ? [local.view] : []));
  const apart = new Set(views.map(({ self }) => `${self.point}`)).size === views.length;
  return apart && views.every(({ joined, repairing }) => joined && !repairing) && accuracy(views) === 1;
}

function keyOf({ locals, inboxes, events }: State): string {
  const parts: unknown[] = [...events];
  for (const [i, local] of locals.entries()) parts.push(local?.number, inboxes[i].number);
  return parts.join();
}

function describe(move: Move): string {
  if ('at' in move) return `timers at ${move.at} ms`;
  if ('event' in move) return move.reset ? `${move.event}, losing its frames` : move.event;
  const { item, broker } = move;
  const types = (bytes: Uint8Array) =>
    bytes.length === 1 ? 'heartbeat' : decodeFrame(bytes).map(({ t }) => t);
  return `${IDS[broker]} gets ${item.kind === 'frame' ? types(item.bytes) : item.kind} on ${item.wire}`;
}

export function search(scenario: Scenario, options: SearchOptions = {}): SearchResult {
  const { maxStates = Number.POSITIVE_INFINITY, limitMs = LIMIT_MS, tamper } = options;
  const model = new Model(scenario, tamper);
  const start = model.settled();
  const result: SearchResult = { states: 0, exhausted: true, slowestMs: 0 };
  const seen = new Set<string>();
  /** The states on the current path. Meeting one again means that messages can circle for ever. */
  const onPath = new Set<string>();
  const path: Move[] = [];

  /** Says whether the search goes on. */
  const visit = (state: State): boolean => {
    const key = keyOf(state);
    if (seen.has(key) && !onPath.has(key)) return true;
    if (seen.size >= maxStates) {
      result.exhausted = false;
      return false;
    }
    if (onPath.has(key) || state.now - start.now > limitMs) {
      Object.assign(result, { exhausted: false, failure: path.map(describe) });
      return false;
    }
    seen.add(key);
    const moves = model.moves(state);
    if (moves.length === 0) {
      result.slowestMs = Math.max(result.slowestMs, state.now - start.now);
      if (isTriangulated(state)) return true;
      moves.push(model.timerMove(state));
    }
    onPath.add(key);
    for (const move of moves) {
      path.push(move);
      if (!visit(model.apply(state, move))) return false;
      path.pop();
    }
    onPath.delete(key);
    return true;
  };
  visit(start);
  return { ...result, states: seen.size };
}

/**
 * Follows random orders to their ends, for a scenario too large to exhaust: a depth-first search that is
 * cut short has varied only the last steps. Each order gives every connection a speed of its own.
 */
export function sample(
  scenario: Scenario,
  orders: number,
  random: Random,
  { limitMs = LIMIT_MS, tamper }: SearchOptions = {},
): Pick<SearchResult, 'slowestMs' | 'failure'> {
  const model = new Model(scenario, tamper);
  const start = model.settled();
  let slowestMs = 0;
  for (let order = 0; order < orders; order++) {
    const slowness: Record<string, number> = {};
    const delayOf = (move: Move) => {
      const name = 'item' in move ? `${move.item.wire} ${move.broker}` : describe(move);
      slowness[name] ??= 30 ** random();
      return slowness[name] * -Math.log(1 - random());
    };
    const path: Move[] = [];
    let state = start;
    for (
      let moves = model.moves(state);
      moves.length > 0 || !isTriangulated(state);
      moves = model.moves(state)
    ) {
      const delays = moves.map(delayOf);
      const move = moves[delays.indexOf(Math.min(...delays))] ?? model.timerMove(state);
      path.push(move);
      state = model.apply(state, move);
      slowestMs = Math.max(slowestMs, state.now - start.now);
      if (slowestMs > limitMs || path.length > MAX_STEPS) return { slowestMs, failure: path.map(describe) };
    }
  }
  return { slowestMs };
}
