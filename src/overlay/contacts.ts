import { backoff } from '../core/clock.js';
import { isSameList } from '../core/collect.js';
import type { OverlayContext } from './context.js';
import { squaredDistance } from './geometry.js';
import { nextHop } from './greedy.js';
import type { LinkEnding, ProbeOutcome } from './link.js';
import type { LinkTable } from './link-table.js';
import { type Peer, sameProcess } from './peer.js';
import { introduction } from './tables.js';

/** Past this many lost neighbours, the one lost first is forgotten. */
const MAX_LOST = 32;
/** How long the address of a lost neighbour is probed: one known to have stopped, and any other. */
const KEEP_STOPPED_MS = 10 * 60_000;
const KEEP_SILENT_MS = 24 * 3_600_000;
/** The longest delay between probes of an address that seems to be inside the mesh. */
const MAX_ROUTINE_MS = 10 * 60_000;

/** Introductions that a joining broker sends before it starts to look for its place by itself. */
const INTRODUCTIONS = 3;

interface ContactEvents {
  /** A probe has ended. */
  changed(): void;
  /** The peer keeps answering. If nobody has dialled back by now, perhaps nobody can. */
  notDialledBack(peer: Peer): void;
}

interface Contact {
  readonly url: string;
  /** Join addresses are kept for ever. */
  readonly permanent: boolean;
  /** Who was last seen there. */
  peer?: Peer;
  /** Set from the loss of a neighbour until its address is known to be in the mesh again. */
  lost?: { at: number; missing: boolean; stopped: boolean };
  probing: boolean;
  probedAt: number;
  /** Probes since it was last a neighbour or seemed inside the mesh. */
  tries: number;
  /** The last probe was answered. */
  answered: boolean;
  /** The last probe that failed showed that no broker of this mesh is there. Absent until one has failed. */
  refused?: boolean;
  /** Stretches each delay by up to a half, so that brokers started together do not probe together. */
  jitter: number;
}

/**
 * The addresses through which a broker finds the mesh, and a mesh finds its other half: the join
 * addresses and those of lost neighbours. A probe introduces this broker to whoever answers.
 */
export class Contacts {
  /** Ex-neighbours, and those that should have replaced one, that may still be running. A new array only when it changes. */
  missing: readonly Peer[] = [];
  private readonly byUrl = new Map<string, Contact>();
  private readonly startedAt: number;

  constructor(
    private readonly context: OverlayContext,
    private readonly links: LinkTable,
    private readonly join: readonly string[],
    private readonly events: ContactEvents,
  ) {
    this.startedAt = context.clock.now();
    for (const url of join) if (url !== context.self.url) this.add(url, true);
  }

  /** There is no join address but this broker's own. */
  get founder(): boolean {
    return ![...this.byUrl.values()].some(({ permanent }) => permanent);
  }

  /**
   * The first join address is this broker's own, and none of the others has answered. Brokers that share a list
   * then agree on which of them starts the mesh. It goes on probing, so a mesh that was only out of reach merges.
   */
  get mayStartAlone(): boolean {
    const { clock, timers } = this.context;
    if (this.byUrl.has(this.join[0]) || clock.now() - this.startedAt < timers.aloneMs) return false;
    const failed = ({ answered, refused }: Contact): boolean => !answered && refused !== undefined;
    return this.links.linkedPeers().length === 0 && [...this.byUrl.values()].every(failed);
  }

  /** No join address has ever answered, and one may be out of reach rather than unused. */
  get unanswered(): boolean {
    const join = [...this.byUrl.values()].filter(({ permanent }) => permanent);
    return join.every(({ peer }) => peer === undefined) && join.some(({ refused }) => !refused);
  }

  /** The join addresses that have so far neither answered nor refused. */
  get silent(): string[] {
    const entries = [...this.byUrl].filter(([, each]) => each.permanent && !each.peer && !each.refused);
    return entries.map(([url]) => url);
  }

  /** Every address has been tried, and nobody answers at any. */
  get exhausted(): boolean {
    const untried = ({ probing, answered, tries }: Contact): boolean => probing || answered || tries === 0;
    return this.links.connections.live.size === 0 && ![...this.byUrl.values()].some(untried);
  }

  lose(peer: Peer, ending: LinkEnding): void {
    const contact = this.byUrl.get(peer.url) ?? this.add(peer.url, false);
    const stopped = ending !== 'closed';
    contact.peer = peer;
    contact.lost = { at: this.context.clock.now(), missing: !stopped, stopped };
    contact.answered = false;
    contact.tries = 0;
    const lost = [...this.byUrl.values()].filter(({ permanent }) => !permanent);
    if (lost.length > MAX_LOST) this.byUrl.delete((lost.find((old) => !old.lost?.missing) ?? lost[0]).url);
    this.listMissing();
  }

  /** Counts a broker as missing although it never became a neighbour, unless its loss is known already. */
  miss(peer: Peer): void {
    const known = this.byUrl.get(peer.url);
    if (!(known?.lost && known.peer && sameProcess(known.peer, peer))) this.lose(peer, 'closed');
  }

  /** A link is up: its broker is not missing, and neither is an earlier one with its id or address. */
  meet(peer: Peer): void {
    for (const contact of this.byUrl.values()) {
      if (contact.url !== peer.url && contact.peer?.id !== peer.id) continue;
      contact.peer = peer;
      if (contact.lost) contact.lost.missing = false;
    }
    if (this.missing.length > 0) this.listMissing();
  }

  /** Starts the probes that are due, and returns the time until the next. */
  tick(now: number, neighbors: readonly Peer[], joined: boolean): number {
    let wait = Number.POSITIVE_INFINITY;
    for (const contact of this.byUrl.values()) {
      this.age(contact, now, neighbors);
      if (neighbors.some(({ id }) => id === contact.peer?.id)) this.retire(contact, now);
      else if (!contact.probing && this.byUrl.has(contact.url)) {
        const due = contact.probedAt + this.delay(contact, now, neighbors, joined) * contact.jitter;
        if (due <= now) this.probe(contact, now);
        else wait = Math.min(wait, due - now);
      }
    }
    return wait;
  }

  private add(url: string, permanent: boolean): Contact {
    const contact = { url, permanent, probing: false, probedAt: 0, tries: 0, answered: false, jitter: 1 };
    this.byUrl.set(url, contact);
    return contact;
  }

  private age(contact: Contact, now: number, neighbors: readonly Peer[]): void {
    const { self, timers } = this.context;
    const { lost, peer, answered } = contact;
    if (!lost || !peer) return;
    if (lost.missing) {
      lost.missing = now - lost.at < timers.missingMs;
      if (!lost.missing) this.listMissing();
      return;
    }
    // An answer alone is not enough to forget the address: the introduction may yet be lost.
    const merged = answered && now - contact.probedAt > timers.deadMs && nextHop(self, neighbors, peer.point);
    const expired = now - lost.at > (lost.stopped ? KEEP_STOPPED_MS : KEEP_SILENT_MS);
    if (merged || expired) this.retire(contact, now);
  }

  /** Nothing more is to be found at the address for now. */
  private retire(contact: Contact, now: number): void {
    if (!contact.permanent) this.byUrl.delete(contact.url);
    Object.assign(contact, { lost: undefined, tries: 0, answered: true, probedAt: now });
  }

  private delay(contact: Contact, now: number, neighbors: readonly Peer[], joined: boolean): number {
    const { self, timers } = this.context;
    const { peer, lost, tries, answered } = contact;
    if (tries === 0 && !answered) return 0;
    // A first broker that restarts has no address to join, and waits only briefly to be found.
    if (lost?.stopped && !answered) return backoff(tries - 1, timers.fastMs, timers.heartbeatMs / 2);
    // In a mesh that holds the contact, only the contact has no next hop toward it.
    if (!joined || !peer || lost?.missing || !nextHop(self, neighbors, peer.point)) {
      if (answered) return backoff(tries - 1, timers.heartbeatMs, timers.probeMs);
      const urgent = !joined || (lost && now - lost.at < timers.missingMs);
      return backoff(tries - 1, timers.fastMs, urgent ? timers.heartbeatMs / 2 : timers.probeMs);
    }
    // Slower by the square of the distance in hops, so that the load on an address that thousands
    // have joined through grows only with the logarithm of their number.
    const hop = Math.max(...neighbors.map(({ point }) => squaredDistance(point, self.point)));
    const squaredHops = squaredDistance(peer.point, self.point) / hop;
    // Sooner at first: the introduction may have been lost, and the neighbours be brokers that joined this one.
    const early = Math.max(timers.probeMs, 3 * (contact.probedAt - this.startedAt));
    return Math.min(timers.probeMs * (1 + squaredHops), early, MAX_ROUTINE_MS);
  }

  private probe(contact: Contact, now: number): void {
    contact.tries++;
    contact.probedAt = now;
    contact.jitter = 1 + this.context.random() / 2;
    const linked = contact.peer && this.links.linked(contact.peer.id);
    contact.probing = !linked;
    if (linked) this.conclude(contact, { peer: linked });
    else this.links.probe(contact.url, (outcome) => this.conclude(contact, outcome));
  }

  private conclude(contact: Contact, outcome: ProbeOutcome): void {
    const { self, clock, log } = this.context;
    const { lost, url, permanent } = contact;
    contact.probing = false;
    if ('peer' in outcome) {
      const { peer } = outcome;
      if (!contact.answered) contact.tries = 1;
      if (lost && contact.peer && !sameProcess(contact.peer, peer)) lost.missing = false;
      Object.assign(contact, { peer, answered: true });
      if (sameProcess(peer, self)) this.byUrl.delete(url);
      else this.links.send(peer, introduction(self));
      if (contact.tries > INTRODUCTIONS) this.events.notDialledBack(peer);
    } else {
      if (permanent && contact.tries === 1 && !lost) {
        log.warn({ url, cause: outcome.cause }, 'Cannot reach a join address; will keep trying');
      }
      contact.answered = false;
      contact.refused = outcome.ending === 'gone';
      if (lost && !lost.stopped && outcome.ending === 'gone') {
        contact.lost = { at: clock.now(), missing: false, stopped: true };
      }
    }
    this.listMissing();
    this.events.changed();
  }

  private listMissing(): void {
    const missing = [...this.byUrl.values()].flatMap(({ peer, lost }) =>
      peer && lost?.missing ? [peer] : [],
    );
    if (!isSameList(missing, this.missing)) this.missing = missing;
  }
}
