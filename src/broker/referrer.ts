import { backoff } from '../core/clock.js';
import type { MeshContext } from '../overlay/context.js';
import type { Peer } from '../overlay/peer.js';
import type { LoadMonitor } from './load-monitor.js';
import type { Services } from './services.js';
import type { Session } from './session.js';

/** One round refers this many clients, or this share of the busy ones if that is more. */
const ROUND_CLIENTS = 4;
const ROUND_SHARE = 0.01;
/** A broker with less room gets no clients. */
const LEAST_ROOM = 0.1;
/** Clients that together cause less than this share of a broker's work are not why it is overloaded. */
const LEAST_WORK = 0.01;
/** The wait before a client that has stayed is referred again. It doubles. */
const FIRST_RETRY = 30_000;
const LAST_RETRY = 600_000;

/** Running totals of work at the start of a round. */
interface WorkSample {
  readonly at: number;
  readonly events: number;
  readonly bySession: ReadonlyMap<Session, number>;
}

/** A client, and the part of its broker's load that it is taken to cause. */
interface ClientLoad {
  readonly session: Session;
  readonly load: number;
}

/**
 * Refers clients of an overloaded broker to a linked one that has room, in rounds. All of the load is put down
 * to the clients, in proportion to their work. So one that alone fills a broker fits nowhere, and stays.
 */
export class Referrer {
  /** Absent unless the broker is overloaded. */
  private sample: WorkSample | undefined;
  private readonly referred = new WeakMap<Session, { times: number; retryAt: number }>();

  constructor(
    private readonly context: MeshContext,
    private readonly services: Services,
    private readonly monitor: LoadMonitor,
    private readonly sessions: ReadonlySet<Session>,
  ) {}

  tick(): void {
    const { clock, timers } = this.context;
    const { roster, detector } = this.services;
    const last = this.sample;
    if (!this.monitor.overloaded) this.sample = undefined;
    else if (last === undefined || clock.now() >= last.at + timers.overload) {
      this.sample = this.takeSample();
      // A client that moves needs a replay, which a mesh under repair may not be able to give.
      if (last !== undefined && roster.calm && detector.lost.length === 0) this.round(last, this.sample);
    }
  }

  private takeSample(): WorkSample {
    const { published, delivered, received, forwarded } = this.context.counters;
    return {
      at: this.context.clock.now(),
      events: published + delivered + received + forwarded,
      bySession: new Map(Array.from(this.sessions, (session) => [session, session.work])),
    };
  }

  private round(from: WorkSample, to: WorkSample): void {
    const { monitor } = this;
    const before = monitor.load;
    const workOf = (session: Session): number => session.work - (from.bySession.get(session) ?? 0);
    const sumOf = (clients: ClientLoad[]): number => clients.reduce((sum, { load }) => sum + load, 0);
    const busy = [...this.sessions].filter((session) => workOf(session) > 0);
    const total = busy.reduce((sum, session) => sum + workOf(session), 0);
    const target = this.chooseTarget();
    if (target === undefined || total === 0) return;
    const candidates = busy
      .filter((session) => session.movable && from.bySession.has(session))
      .filter((session) => to.at >= (this.referred.get(session)?.retryAt ?? 0))
      .map((session) => ({ session, load: (before * workOf(session)) / total }))
      .filter(({ load }) => load <= target.room)
      .sort((a, b) => b.load - a.load);
    const work = (total * sumOf(candidates)) / before;
    if (work < LEAST_WORK * Math.max(total, to.events - from.events)) return;
    const most = Math.max(ROUND_CLIENTS, ROUND_SHARE * busy.length);
    const choose = (room: number): ClientLoad[] => {
      const chosen: ClientLoad[] = [];
      let moved = 0;
      for (const client of candidates) {
        if (chosen.length >= most || before - moved <= monitor.target) break;
        if (moved + client.load > room) continue;
        chosen.push(client);
        moved += client.load;
      }
      return chosen;
    };
    monitor.reserve(target.peer, sumOf(choose(target.room)), (room) => {
      const chosen = choose(room);
      for (const { session } of chosen) this.refer(session, target.peer);
      return sumOf(chosen);
    });
  }

  /** At random, so that overloaded brokers choose different ones, and in this broker's zone if one there has room. */
  private chooseTarget(): { peer: Peer; room: number } | undefined {
    const { reports } = this.monitor;
    const { members, zone } = this.services.roster;
    const all = reports.watched
      .map((peer) => ({ peer, room: reports.of(peer)?.room ?? 0 }))
      .filter(({ room }) => room >= LEAST_ROOM);
    const local = new Set(members.filter((member) => member.zone === zone).map(({ peer }) => peer.id));
    const near = all.filter(({ peer }) => local.has(peer.id));
    const choices = near.length > 0 ? near : all;
    return choices[Math.floor(this.context.random() * choices.length)];
  }

  private refer(session: Session, to: Peer): void {
    if (session.ended || !session.movable) return;
    const { clock, counters } = this.context;
    const times = this.referred.get(session)?.times ?? 0;
    const retryAt = clock.now() + backoff(times, FIRST_RETRY, LAST_RETRY);
    this.referred.set(session, { times: times + 1, retryAt });
    counters.referred++;
    session.refer(to);
  }
}
