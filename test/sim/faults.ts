import { encodeDelta } from '../../src/summary/delta.js';
import type { Region } from '../../src/summary/region.js';
import { corruptOverlay } from '../overlay/corrupt.js';
import type { Cluster, Member } from './cluster.js';
import type { Host } from './network.js';

export interface FaultPlan {
  /** Whether brokers that have accepted events may die. */
  sourcesDie: boolean;
  /** The longest partition or pause, in milliseconds. */
  longestOutage: number;
  /** Brokers die no closer together than this, and never during an outage. */
  deathSpacing?: number;
}

/** Injects random faults into a cluster, and remembers what it did. */
export class Saboteur {
  readonly history: string[] = [];
  /** Addresses at which a broker has crashed or left, with when. */
  readonly deaths: { url: string; at: number }[] = [];
  private quietAt = 0;
  private partitionedUntil = 0;
  private readonly start: number;

  constructor(
    private readonly cluster: Cluster,
    private readonly clients: Host[],
    private readonly plan: FaultPlan,
  ) {
    this.start = cluster.clock.now();
  }

  /** When the last outage ends. */
  get calmAt(): number {
    return this.quietAt;
  }

  strike(): void {
    const faults = [
      this.drop,
      this.cutClient,
      this.pause,
      this.partition,
      this.block,
      this.kill,
      this.kill,
      this.join,
      this.corrupt,
    ];
    const victim = this.cluster.pick(this.cluster.live);
    const what = this.cluster.pick(faults).call(this, victim);
    if (what)
      this.history.push(`${Math.round(this.cluster.clock.now() - this.start)} ms: ${what} (${victim.url})`);
  }

  private outage(): number {
    const { cluster, plan } = this;
    const length = Math.round(cluster.random() ** 2 * plan.longestOutage);
    this.quietAt = Math.max(this.quietAt, cluster.clock.now() + length);
    return length;
  }

  private get recovering(): boolean {
    const { deathSpacing = 0 } = this.plan;
    return this.cluster.clock.now() < (this.deaths.at(-1)?.at ?? -Infinity) + deathSpacing;
  }

  private drop({ host }: Member) {
    this.cluster.network.dropConnections(host);
    return 'drop connections';
  }

  private cutClient() {
    const host = this.cluster.pick(this.clients);
    this.cluster.network.dropConnections(host);
    if (this.cluster.random() < 0.5) host.pause(this.outage());
    return `cut client ${this.clients.indexOf(host)}`;
  }

  private pause({ host }: Member) {
    if (this.recovering) return undefined;
    const length = this.outage();
    host.pause(length);
    return `pause for ${length} ms`;
  }

  private partition({ host }: Member) {
    const { cluster } = this;
    const share = cluster.pick([0, 0.5]);
    const others = [...cluster.live.map((member) => member.host), ...this.clients];
    const side = [host, ...others.filter(() => cluster.random() < share)];
    return this.sever(`partition ${side.map(({ name }) => name)}`, () => cluster.network.partition(side));
  }

  private block({ host, broker }: Member) {
    const { cluster } = this;
    const url = cluster.pick(broker.context.mesh.neighbors)?.url;
    const other = cluster.live.find((member) => member.url === url);
    return other && this.sever(`block the way to ${url}`, () => cluster.network.block(host, other.host));
  }

  private sever(what: string, act: () => void) {
    const { clock, network } = this.cluster;
    if (clock.now() <= this.partitionedUntil || this.recovering) return undefined;
    const length = this.outage();
    this.partitionedUntil = clock.now() + length;
    act();
    clock.after(length, () => network.heal());
    return `${what} for ${length} ms`;
  }

  private kill(victim: Member) {
    const { cluster, plan } = this;
    const { clock } = cluster;
    // A broker that dies while it is cut off might have been a source, for all that the others know.
    const disturbed = clock.now() < this.quietAt + 6000;
    if (cluster.live.filter(({ broker }) => broker.ready).length <= 3 || this.recovering) return undefined;
    if (!plan.sourcesDie && (victim.broker.status().gauges.sources > 0 || disturbed)) return undefined;
    if (plan.deathSpacing !== undefined && disturbed) return undefined;
    const manner = cluster.pick(plan.sourcesDie ? ['crash', 'drain', 'vanish'] : ['crash', 'drain']);
    const restart = cluster.random() < 0.6;
    const revive = () =>
      restart && clock.after(cluster.random() * 3000, () => cluster.add({ url: victim.url }));
    this.deaths.push({ url: victim.url, at: clock.now() });
    if (manner === 'drain') cluster.drain(victim, revive);
    else {
      cluster.crash(victim, manner === 'vanish');
      revive();
    }
    return restart ? `${manner} and restart` : manner;
  }

  private join() {
    return `join of ${this.cluster.add().url}`;
  }

  private corrupt({ broker, host }: Member) {
    const { cluster } = this;
    const { mesh } = broker.context;
    const tree = cluster.pick([...broker.services.trees.trees.values()]);
    const branch = tree && cluster.pick([...tree.downlinks.values()]);
    const some = (regions: Region[]) => regions.filter(() => cluster.random() < 0.7);
    const damage: Record<string, () => unknown> = {
      neighbours: () => corruptOverlay(mesh, cluster.random),
      parent: () =>
        tree?.uplink && Object.assign(tree.uplink, { parent: cluster.pick([undefined, ...mesh.neighbors]) }),
      children: () => branch && tree.downlinks.delete(branch.peer.id),
      summary: () => branch?.wanted.apply(encodeDelta({ added: [], removed: some(branch.wanted.regions()) })),
      version: () => branch && Object.assign(branch, { version: 0, digest: 1 }),
    };
    const kind = cluster.pick(Object.keys(damage));
    host.clock.soon(damage[kind]);
    return `corrupt ${kind}`;
  }
}
