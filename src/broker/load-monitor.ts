import { malformed } from '../overlay/codec.js';
import type { MeshContext } from '../overlay/context.js';
import type { Peer } from '../overlay/peer.js';
import { isShare, LoadReports } from '../roster/load-reports.js';
import type { Routes } from '../roster/routes.js';

const SAMPLE_MS = 1000;
/** Other brokers hear of no smaller change. */
const REPORT_STEP = 0.1;
/** Referrals fill a broker to this far below `referAbove`, so that it does not have to pass them on. */
const HEADROOM = 0.1;

/** The share of the time since the last call for which the event loop was busy, from 0 to 1. */
export type MeasureLoad = () => number;

interface ReserveRequest {
  t: 'load.reserve';
  load: number;
}

/** This broker's load and its room for more, and those of the brokers that it is linked to. */
export class LoadMonitor {
  /** Each sample counts as much as all before it. */
  load = 0;
  readonly reports: LoadReports;
  private reported = 0;
  private nextSample = 0;
  /** By the broker that it comes from: load that is on its way here, and that samples do not show yet. */
  private readonly reserved = new Map<string, { load: number; until: number }>();

  /** @param admits Whether clients can be referred to this broker now. */
  constructor(
    private readonly context: MeshContext,
    routes: Routes,
    private readonly measure: MeasureLoad | undefined,
    private readonly admits: () => boolean,
  ) {
    this.reports = new LoadReports(context, routes);
    context.mesh.serve<ReserveRequest, number>('load.reserve', ({ load }, from, reply) => {
      if (!isShare(load)) throw malformed('a load is not from 0 to 1');
      this.reserved.delete(from.id);
      const expected = [...this.reserved.values()].reduce((sum, each) => sum + each.load, this.load);
      const granted = Math.min(load, this.roomAt(expected));
      this.reserved.set(from.id, { load: granted, until: context.clock.now() + context.timers.overload });
      reply(granted);
    });
  }

  get overloaded(): boolean {
    const { referAbove } = this.context.limits;
    return referAbove > 0 && this.load > referAbove / 100;
  }

  /** The load up to which referrals fill a broker, and down to which they relieve one. */
  get target(): number {
    return this.context.limits.referAbove / 100 - HEADROOM;
  }

  /**
   * Asks a broker to keep room, so that several cannot all fill the same one. It may grant less. `use` returns how
   * much of that it needs, and the rest is given back.
   */
  reserve(peer: Peer, load: number, use: (granted: number) => number): void {
    const { mesh, timers } = this.context;
    mesh.call<number>(peer, { t: 'load.reserve', load }, timers.request, (outcome) => {
      if (!('answer' in outcome)) return;
      const used = use(outcome.answer);
      if (used < outcome.answer) mesh.call(peer, { t: 'load.reserve', load: used }, timers.request, () => {});
    });
  }

  tick(): void {
    const now = this.context.clock.now();
    if (this.measure === undefined || now < this.nextSample) return;
    this.nextSample = now + SAMPLE_MS;
    this.load = (this.load + this.measure()) / 2;
    for (const [id, { until }] of this.reserved) if (until <= now) this.reserved.delete(id);
    if (Math.abs(this.load - this.reported) >= REPORT_STEP) this.reported = this.load;
    this.reports.announce({ load: this.reported, room: this.roomAt(this.reported) });
  }

  private roomAt(load: number): number {
    return this.admits() ? Math.min(1, Math.max(0, this.target - load)) : 0;
  }
}
