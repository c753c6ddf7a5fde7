import { hashText } from '../core/hash.js';
import { RecentMap } from '../core/recent-map.js';
import { nextHop } from '../overlay/greedy.js';
import { isPeer, type Peer, sameProcess } from '../overlay/peer.js';
import { introduction } from '../overlay/tables.js';
import type { Roster } from '../roster/roster.js';
import type { LogContext } from './journal.js';
import { isSeq } from './record-batch.js';
import type { SourceDirectory } from './source-directory.js';

/** Past this many, resolved reports are forgotten early, and the brokers that were lost first are declared dead. */
const MAX_REPORTS = 10_000;
const GOSSIP_PERIOD = 5000;
/** The epoch of a broker that has been lost once, and is no longer. */
const BACK = 2;

/** What the mesh believes of one process. The higher epoch wins: an odd one says lost, an even one no longer. */
interface LossReport {
  readonly peer: Peer;
  readonly epoch: number;
  /** When this broker learnt of it. */
  readonly since: number;
}

interface LossMessage {
  t: 'lost';
  reports: [peer: Peer, epoch: number][];
}

const nameOf = ({ id, incarnation }: Peer): string =>
  `${hashText(id).toString(36)}-${incarnation.toString(36)}`;
const isLost = (report: LossReport | undefined): boolean => (report?.epoch ?? 0) % 2 === 1;

/** Whether a loss in the directory is that of a lost broker which has turned out to be dead: its epoch is even. */
export const isDeath = (loss: string): boolean => /^lost-.*[02468]$/.test(loss);

/**
 * Keeps track, in the whole mesh, of brokers that have fallen silent. Such a broker may be cut off and still accept
 * events and values, so it stays lost until it says itself that it is back, its address refuses connections, or an
 * operator declares it gone. Every subscription gets a gap when one has been lost for `replayWindow`, and again when
 * it turns out to be dead, since nobody will then learn what it accepted.
 */
export class FailureDetector {
  /** How often a broker that was out of reach has come back or turned out to be dead. */
  resolved = 0;
  private readonly reports = new Map<string, LossReport>();
  /** Since when each of the overlay's missing neighbours has been watched. Infinite once that is over. */
  private readonly suspects = new WeakMap<Peer, number>();
  /** When each broker may next be asked whether it lives. Infinite while a question is out. */
  private readonly askAt = new Map<string, number>();
  /** Members that have dropped off the roster unexplained, and are watched as missing neighbours are. */
  private dropped: Peer[] = [];
  private strandedAt = Number.NEGATIVE_INFINITY;
  /** Since when each silent join address has been so. */
  private readonly silentSince = new Map<string, number>();
  private nextGossip = 0;

  constructor(
    private readonly context: LogContext,
    roster: Roster,
    private readonly directory: Pick<SourceDirectory, 'addLoss' | 'eldest'>,
  ) {
    const { mesh, timers } = context;
    mesh.serve<{ peer: Peer }, boolean>('alive', ({ peer }, _from, reply) => {
      if (!isPeer(peer)) throw new Error('malformed question about a broker');
      if (peer.id === mesh.self.id) reply(true);
      else mesh.call(peer, { t: 'alive', peer }, timers.request, (outcome) => reply('answer' in outcome));
    });
    mesh.handle<LossMessage>('lost', ({ reports }) => {
      for (const [peer, epoch] of reports) {
        if (!isPeer(peer) || !isSeq(epoch)) throw new Error('malformed report of a lost broker');
        this.merge(peer, epoch);
      }
    });
    const missed = new RecentMap<string, true>(MAX_REPORTS);
    mesh.onChange(() => {
      for (const peer of mesh.missing) missed.set(nameOf(peer), true);
      this.gossip([...this.reports.values()]);
    });
    let { members } = roster;
    roster.onChange(() => {
      for (const { key, peer, leaving } of members)
        if (!leaving && !roster.links.reached.has(key)) this.drop(peer, missed.get(nameOf(peer)) === true);
      members = roster.members;
    });
  }

  get lost(): Peer[] {
    return [...this.reports.values()].filter(isLost).map(({ peer }) => peer);
  }

  /** Some broker may hold values or events that this side of the mesh lacks. */
  get incomplete(): boolean {
    const { clock, timers } = this.context;
    const stranded = this.stranded || clock.now() - this.strandedAt < timers.request;
    return this.recentlySplit || this.lost.length > 0 || stranded;
  }

  /** This mesh has formed around a broker that is still trying to join another. */
  private get stranded(): boolean {
    return this.context.mesh.joinUnanswered && this.directory.eldest;
  }

  /** A broker has been out of reach for less than `replayWindow`, or what it held may still be on its way. */
  get recentlySplit(): boolean {
    const { mesh, clock, timers } = this.context;
    const now = clock.now();
    const watched = (peer: Peer): boolean => !this.isDecided(peer);
    if (mesh.missing.some(watched) || this.dropped.some(watched)) return true;
    for (const report of this.reports.values())
      if (now - report.since < (isLost(report) ? timers.replayWindow : timers.request)) return true;
    return false;
  }

  /** No other broker is in reach, and any that may live has had time to notice that this one is missing. */
  get alone(): boolean {
    const { mesh, clock, timers } = this.context;
    const noticed = (peer: Peer): boolean => {
      const report = this.reports.get(nameOf(peer));
      if (isLost(report)) return clock.now() - (report?.since ?? 0) > 2 * timers.request;
      return this.isDecided(peer);
    };
    return mesh.neighbors.length === 0 && mesh.missing.every(noticed);
  }

  /** An operator's word that a lost broker will not come back. Returns whether one had this id. */
  forget(id: string): boolean {
    const named = this.lost.filter((peer) => peer.id === id);
    for (const peer of named) this.declareDead(peer);
    return named.length > 0;
  }

  tick(): void {
    const { mesh, clock, timers } = this.context;
    const now = clock.now();
    if (this.stranded) this.strandedAt = now;
    if (this.context.journal !== undefined) this.watchJoinAddresses(now);
    if (this.dropped.length > 0) this.dropped = this.dropped.filter((peer) => !this.isDecided(peer));
    for (const peer of mesh.missing) this.watch(peer, now);
    for (const peer of this.dropped) this.watch(peer, now);
    for (const [name, report] of this.reports) {
      const { peer, since, epoch } = report;
      if (!isLost(report)) {
        if (now - since > timers.sourceMemory || this.reports.size > MAX_REPORTS) this.reports.delete(name);
        continue;
      }
      // Of each side, the broker nearest to where it stood keeps asking.
      if (nextHop(mesh.self, mesh.neighbors, peer.point) !== undefined) continue;
      const overdue = now - since - timers.replayWindow;
      if (overdue >= 0 && overdue < timers.sourceMemory / 2) this.directory.addLoss(`lost-${name}-${epoch}`);
      this.ask(peer, timers.request, (alive) => {
        if (alive) mesh.send(peer, introduction(mesh.self));
        else this.declareDead(peer);
      });
    }
    if (now < this.nextGossip) return;
    this.nextGossip = now + GOSSIP_PERIOD;
    for (const peer of this.lost.slice(0, -MAX_REPORTS)) this.declareDead(peer);
    this.gossip([...this.reports.values()].filter(isLost));
    for (const [name, at] of this.askAt) if (at < now) this.askAt.delete(name);
  }

  /** A broker that nobody here has met may have run behind a silent address, and have written to the journal. */
  private watchJoinAddresses(now: number): void {
    const { mesh, timers } = this.context;
    const silent = mesh.silentJoinAddresses;
    for (const url of silent) if (!this.silentSince.has(url)) this.silentSince.set(url, now);
    for (const [url, since] of this.silentSince) {
      if (silent.includes(url)) continue;
      this.silentSince.delete(url);
      if (now - since > timers.request) this.merge({ ...mesh.self, id: url, url }, BACK);
    }
  }

  /** No link leads to a member any more. The broker that would have missed it may itself have gone. */
  private drop(peer: Peer, missed: boolean): void {
    const { mesh } = this.context;
    if (isLost(this.reports.get(nameOf(peer)))) return;
    const missing = mesh.missing.find((other) => sameProcess(other, peer));
    if (missing !== undefined) {
      // It had answered through a neighbour.
      if (this.isDecided(missing)) this.suspects.delete(missing);
    } else if (!missed && !this.incomplete && nextHop(mesh.self, mesh.neighbors, peer.point) === undefined)
      this.dropped.push({ ...peer });
  }

  /** A neighbour that answers or is refused at once is not reported: it had no time alone in which to accept anything. */
  private watch(peer: Peer, now: number): void {
    const since = this.suspects.get(peer) ?? now;
    if (since === Number.POSITIVE_INFINITY) {
      if (!isLost(this.reports.get(nameOf(peer)))) this.ask(peer, this.context.timers.request, () => {});
      return;
    }
    const finish = (): void => void this.suspects.set(peer, Number.POSITIVE_INFINITY);
    this.suspects.set(peer, since);
    if (now - since < this.context.timers.request / 2) this.ask(peer, 0, finish);
    else {
      finish();
      this.merge(peer, (this.reports.get(nameOf(peer))?.epoch ?? 0) | 1);
    }
  }

  /** Whether the watch on a suspect is over: it answered, was refused or has been reported. */
  private isDecided(peer: Peer): boolean {
    return this.suspects.get(peer) === Number.POSITIVE_INFINITY;
  }

  /** Calls back only with proof: an answer, or a refused connection that no neighbour contradicts. */
  private ask(peer: Peer, pause: number, done: (alive: boolean) => void): void {
    const { mesh, clock, timers } = this.context;
    const name = nameOf(peer);
    if (clock.now() < (this.askAt.get(name) ?? 0)) return;
    this.askAt.set(name, Number.POSITIVE_INFINITY);
    mesh.callOrRelay<boolean>(peer, { t: 'alive', peer }, timers.request, (direct, relayed = direct) => {
      this.askAt.set(name, clock.now() + pause);
      const alive = 'answer' in relayed && relayed.answer;
      if (alive) done(true);
      else if ('failure' in direct && direct.failure === 'gone') done(false);
    });
  }

  private declareDead(peer: Peer): void {
    const report = this.reports.get(nameOf(peer));
    if (report === undefined || !isLost(report)) return;
    this.directory.addLoss(`lost-${nameOf(peer)}-${report.epoch + 1}`);
    this.merge(peer, report.epoch + 1);
  }

  private merge(peer: Peer, epoch: number): void {
    const { mesh, clock, log } = this.context;
    const known = this.reports.get(nameOf(peer));
    if (epoch <= (known?.epoch ?? 0)) {
      // The sender has missed the end of this loss.
      if (known !== undefined && epoch < known.epoch && !isLost(known)) this.gossip([known]);
      return;
    }
    const report = {
      peer,
      epoch: sameProcess(peer, mesh.self) ? epoch + (epoch % 2) : epoch,
      since: clock.now(),
    };
    this.reports.set(nameOf(peer), report);
    this.gossip([report]);
    if (isLost(report))
      log.warn({ peer: peer.id, url: peer.url }, 'A broker is out of reach, so answers are partial');
    else this.resolved++;
    // Ids are unique among live brokers, so this process has replaced that one.
    if (peer.id === mesh.self.id) this.declareDead(peer);
  }

  private gossip(reports: readonly LossReport[]): void {
    const { mesh } = this.context;
    const message: LossMessage = { t: 'lost', reports: reports.map(({ peer, epoch }) => [peer, epoch]) };
    if (reports.length > 0) for (const neighbor of mesh.neighbors) mesh.send(neighbor, message);
  }
}
