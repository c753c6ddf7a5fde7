import { encodeDelta } from '../../../src/summary/delta.js';
import { corruptOverlay } from '../../overlay/corrupt.js';
import type { Cluster, Member } from '../cluster.js';
import type { History, Life } from '../oracle/history.js';
import { addressOf, type Damage, type Fault } from './schedule.js';
import { lastCopiesOf, watchSources } from './watch-broker.js';

/** The periodic checks find corrupted state within this. */
const CHECK_MS = 4000;

export interface Process {
  readonly number: number;
  readonly member: Member;
  readonly life: Life;
  readonly join: readonly string[];
}

/** Starts and stops brokers, injects faults, and writes all of it into the history. */
export class Faults {
  readonly processes: Process[] = [];
  /** Starts that wait for a draining broker to free its address. */
  private readonly waiting = new Map<number, () => void>();
  /** By address. */
  private readonly overloadedUntil = new Map<string, number>();

  /** @param measured Whether brokers measure their load. */
  constructor(
    private readonly cluster: Cluster,
    private readonly history: History,
    private readonly measured: boolean,
  ) {}

  /** Those that run and are not leaving. */
  get staying(): Process[] {
    return this.processes.filter(({ life }) => life.end === undefined);
  }

  /** The latest process at an address, alive or not. */
  at(url: string): Process | undefined {
    return this.processes.findLast(({ member }) => member.url === url);
  }

  apply(step: Fault): void {
    const { cluster, history } = this;
    const now = history.now();
    const latest = 'broker' in step ? this.at(addressOf(step.broker)) : undefined;
    const target = latest?.life.to === Infinity ? latest : undefined;
    if (step.do === 'start') {
      if (target === undefined) this.start(step, latest);
      else if (target.life.end) this.waiting.set(step.broker, () => this.start(step, latest));
    } else if (step.do === 'partition') {
      const side = new Set([...step.brokers.map(addressOf), ...step.clients.map((client) => `c${client}`)]);
      const parts = (a: string, b: string) => side.has(a) !== side.has(b);
      this.cut(step.ms, parts, parts);
    } else if (step.do === 'journal') {
      if (step.broker !== undefined && target === undefined) return;
      cluster.journal[step.fault](step.ms, target?.member.host);
      history.journalTroubles.push({ from: now, to: now + step.ms });
    } else if (step.do === 'trimJournal' || step.do === 'wipeJournal') this.dropFromJournal(step);
    else if (step.do === 'forget') this.forgetVanished();
    else if (step.do === 'overload') this.overloadedUntil.set(addressOf(step.broker), now + step.ms);
    else if (target !== undefined) this.strike(step, target);
  }

  /** Tells a broker that counts a vanished one as lost that it is gone, as an operator would. */
  forgetVanished(): void {
    for (const { member, life } of this.processes) {
      if (life.end !== 'vanish') continue;
      const { id } = member.broker.context.mesh.self;
      // A later process may have taken the id.
      if (this.staying.some((other) => other.member.broker.context.mesh.self.id === id)) continue;
      const told = this.staying.find(({ member }) =>
        member.broker.status().lost?.some((lost) => lost.id === id),
      );
      if (told === undefined) continue;
      // A corrupted table may have put an invented broker at the same address.
      const ids = told.member.broker
        .status()
        .lost.filter((lost) => lost.id === id || (lost.url === member.url && !this.isReal(lost.id)));
      for (const lost of ids) told.member.host.clock.soon(() => told.member.broker.forget(lost.id));
      life.provedDeadAt = this.history.now();
    }
  }

  private isReal(id: string): boolean {
    return this.processes.some(({ member }) => member.broker.context.mesh.self.id === id);
  }

  private strike(step: Fault, process: Process): void {
    const { cluster, history } = this;
    const { member, life } = process;
    const now = history.now();
    if (step.do === 'crash' || step.do === 'vanish') {
      Object.assign(life, { end: step.do, stoppingAt: Math.min(now, life.stoppingAt) });
      cluster.crash(member, step.do === 'vanish');
      this.exited(process);
    } else if (step.do === 'drain' && life.end === undefined) {
      Object.assign(life, { end: 'drain', stoppingAt: now });
      cluster.drain(member, () => this.exited(process));
    } else if (step.do === 'pause') {
      member.host.pause(step.ms);
      this.cut(step.ms, (a, b) => a === life.name || b === life.name);
    } else if (step.do === 'block') {
      const ends = [life.name, addressOf(step.to)];
      const holds = (from: string, to: string) => from === ends[0] && to === ends[1];
      this.cut(step.ms, (a, b) => ends.includes(a) || ends.includes(b), holds);
    } else if (step.do === 'dropLinks') {
      cluster.network.dropConnections(member.host);
      // For an instant it is alone, and it takes writes for what it then seems to own.
      history.cuts.push({ from: now, to: now, parts: (a, b) => a === life.name || b === life.name });
    } else if (step.do === 'corrupt') {
      member.host.clock.soon(() => {
        history.upsets.push({ from: history.now(), to: history.now() + CHECK_MS });
        if (step.damage === 'neighbours') history.inventions.push(history.now());
        this.corrupt(member, step.damage);
      });
    } else if (step.do === 'setClock') {
      member.host.wallOffset = step.skew;
      this.noteSkew(step.skew);
    }
  }

  private start(step: Fault & { do: 'start' }, previous: Process | undefined): void {
    const { cluster, history, staying } = this;
    const { broker: number, position, skew = 0, elapsed, drift = 0 } = step;
    const [url, now] = [addressOf(number), history.now()];
    const others = this.processes.filter(({ life }) => life.to === Infinity);
    // A broker needs no address to join if there is no mesh, or if the mesh will look for it.
    const mesh = staying.filter(({ member }) => member.broker.context.mesh.joined);
    const alone = mesh.length === 0 || (step.noJoin === true && mesh.some(({ join }) => join.includes(url)));
    const seeds = new Set([...staying.slice(0, 3).map(({ member }) => member.url), addressOf(0)]);
    const join = alone ? [] : [...seeds].filter((seed) => seed !== url);
    const stray = alone && (others.length > 0 || history.cuts.some(({ to }) => to > now));
    const load = () => (history.now() < (this.overloadedUntil.get(url) ?? 0) ? 1 : 0);
    const member = cluster.add({
      url,
      position,
      id:
        step.sameId && previous
          ? previous.member.broker.context.mesh.self.id
          : `b${number}-${Math.round(now)}`,
      join,
      wallOffset: skew,
      elapsed,
      drift,
      // As on any fixed port, it waits a moment to be taken back. Where nobody could come, that would only delay it.
      settings: {
        journalled: step.journal,
        knownAddress: stray,
        zone: step.zone,
        measureLoad: this.measured ? load : undefined,
      },
    });
    const life: Life = {
      name: url,
      journalled: step.journal === true,
      stray,
      from: now,
      to: Infinity,
      stoppingAt: Infinity,
      provedDeadAt: Infinity,
      streams: new Set(),
      lastCopies: new Set(),
    };
    if (previous?.life.provedDeadAt === Infinity) previous.life.provedDeadAt = now;
    history.lives.push(life);
    this.processes.push({ number, member, life, join });
    this.noteSkew(skew, drift);
    watchSources(member.broker, life, history);
  }

  /** Drift is counted for longer than any schedule lasts. */
  private noteSkew(skew: number, drift = 0): void {
    const at = this.history.now();
    this.history.skews.push({ at, skew }, { at, skew: skew + drift * 400_000 });
  }

  private exited({ number, member, life }: Process): void {
    life.to = this.history.now();
    if (life.end !== 'vanish') life.provedDeadAt = life.to;
    const others = this.processes.filter((other) => other.life.to === Infinity);
    life.lastCopies = lastCopiesOf(
      member.broker,
      others.map((other) => other.member.broker),
    );
    this.waiting.get(number)?.();
    this.waiting.delete(number);
  }

  private cut(ms: number, parts: (a: string, b: string) => boolean, holds?: typeof parts): void {
    const { network, clock } = this.cluster;
    const from = this.history.now();
    this.history.cuts.push({ from, to: from + ms, parts });
    if (holds)
      clock.after(
        ms,
        network.bar((a, b) => holds(a.name, b.name)),
      );
  }

  private dropFromJournal(step: Fault): void {
    const { journal } = this.cluster;
    const before = [...journal.store.records];
    if (step.do === 'trimJournal') journal.trim(step.keep);
    else journal.wipe();
    const gone = before.slice(0, before.length - journal.store.records.length);
    const dropped = new Map(gone.map(({ source, entry }) => [source, entry.to]));
    this.history.journalLosses.push({ at: this.history.now(), wiped: step.do === 'wipeJournal', dropped });
  }

  private corrupt({ broker }: Member, damage: Damage): void {
    const { cluster } = this;
    const { mesh } = broker.context;
    const tree = cluster.pick([...broker.services.trees.trees.values()]);
    const branch = tree && cluster.pick([...tree.downlinks.values()]);
    if (damage === 'neighbours') corruptOverlay(mesh, cluster.random);
    else if (damage === 'parent' && tree?.uplink)
      tree.uplink.parent = cluster.pick([undefined, ...mesh.neighbors]);
    else if (damage === 'children' && branch) tree.downlinks.delete(branch.peer.id);
    else if (damage === 'version' && branch) {
      Object.assign(branch.link, { version: 0 });
      branch.summary.digest = 1;
    } else if (damage === 'summary' && branch) {
      const removed = branch.summary.wanted.regions().filter(() => cluster.random() < 0.7);
      branch.summary.wanted.apply(encodeDelta({ added: [], removed }));
    }
  }
}
