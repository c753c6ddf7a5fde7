import { randomId } from '../../src/core/clock.js';
import { Mesh, type MeshOptions } from '../../src/overlay/mesh.js';
import { accuracy, delaunayGraph } from '../sim/delaunay-oracle.js';
import { type Host, Network, type NetworkOptions } from '../sim/network.js';
import { seeded } from '../sim/random.js';
import { VirtualClock } from '../sim/virtual-clock.js';

export interface Node {
  mesh: Mesh;
  host: Host;
  url: string;
  join: readonly string[];
}

/** Overlay-only brokers on a simulated network. */
export class World {
  readonly clock = new VirtualClock();
  readonly random;
  readonly network;
  /** The brokers that are running. */
  nodes: Node[] = [];
  /** What the brokers logged as errors. */
  readonly errors: { message: string; cause?: string; err?: unknown }[] = [];
  readonly warnings: { message: string; cause?: string }[] = [];
  private started = 0;
  private truth = { of: [] as object[], graph: new Map<string, Set<string>>() };

  constructor(seed: number, options?: NetworkOptions) {
    this.random = seeded(seed);
    this.network = new Network(this.clock, this.random, options);
  }

  /** Starts a broker. By default it joins through the oldest one running. */
  add({ wallOffset = 0, ...options }: Partial<MeshOptions> & { wallOffset?: number } = {}): Node {
    const url = options.url ?? `ws://broker-${this.started++}:7400`;
    const join = options.join ?? this.nodes.slice(0, 1).map((node) => node.url);
    const host = this.network.host(url);
    host.wallOffset = wallOffset;
    const mesh = new Mesh({
      id: randomId(this.random),
      join,
      clock: host.clock,
      random: this.random,
      dial: host.dial,
      log: {
        debug() {},
        info() {},
        warn: (fields, message) => this.warnings.push({ message, ...fields }),
        error: (fields, message) => this.errors.push({ message, ...fields }),
      },
      ...options,
      url,
    });
    host.listen(url, (wire) => mesh.accept(wire));
    mesh.start();
    const node = { mesh, host, url, join };
    this.nodes.push(node);
    return node;
  }

  addMany(count: number): Node[] {
    return Array.from({ length: count }, () => this.add());
  }

  pick(): Node {
    return this.nodes[Math.floor(this.random() * this.nodes.length)];
  }

  remove(node: Node, how: 'leave' | 'crash' | 'vanish'): void {
    this.nodes = this.nodes.filter((other) => other !== node);
    if (how === 'leave') {
      node.mesh.leave();
      node.host.unlisten(node.url);
    } else node.host.crash({ silent: how === 'vanish' });
  }

  /** Lee and Lam's accuracy; 0 while two brokers still stand on one point. */
  accuracy(nodes = this.nodes): number {
    const meshes = nodes.map(({ mesh }) => mesh);
    const selves = meshes.map(({ self }) => self);
    if (selves.length !== this.truth.of.length || selves.some((self, i) => self !== this.truth.of[i])) {
      if (new Set(selves.map(({ point }) => `${point}`)).size < selves.length) return 0;
      this.truth = { of: selves, graph: delaunayGraph(selves) };
    }
    return accuracy(meshes, this.truth.graph);
  }

  /** The virtual milliseconds until all have joined with accuracy 1, or Infinity if past the limit. */
  converge(limitMs = 30_000, nodes = this.nodes): number {
    for (let elapsed = 0; elapsed <= limitMs; elapsed += 100) {
      if (nodes.every(({ mesh }) => mesh.joined) && this.accuracy(nodes) === 1) return elapsed;
      this.clock.run(100);
    }
    return Number.POSITIVE_INFINITY;
  }
}
