import { backoff } from '../core/clock.js';
import { isSameList } from '../core/collect.js';
import type { CallOutcome } from '../overlay/calls.js';
import { isMessage, malformed, type PeerMessage } from '../overlay/codec.js';
import type { MeshContext } from '../overlay/context.js';
import { nextHop } from '../overlay/greedy.js';
import { type Peer, processKey } from '../overlay/peer.js';
import { TIME_SHARE } from '../overlay/scatter-gather.js';
import { chooseShortcuts } from './choose-shortcuts.js';
import type { Member, Roster } from './roster.js';

const FIRST_REDIAL = 500;
const LAST_REDIAL = 8000;

interface ForwardRequest {
  t: 'forward';
  /** A member's key. */
  to: string;
  request: PeerMessage;
  timeout: number;
  /** Set once greedy routing has met a dead end: how many more hops it may take along shortest paths. */
  detour?: number;
}

/**
 * How this broker reaches the others: it keeps shortcut links, and routes greedily over those and its Delaunay links.
 * Shortcuts only shorten paths. Whatever works with them works without.
 */
export class Routes {
  /** The shortcuts that are up and are no Delaunay links. */
  shortcuts: readonly Peer[] = [];
  /** Those and the neighbours, and the ones of them that are in this broker's zone, if there are several zones. */
  private hops: readonly Peer[] = [];
  private hopsInZone: readonly Peer[] = [];
  private wanted = new Map<string, { peer: Peer; dials: number; dialAt: number }>();
  private allLinked = true;
  private extra: readonly Peer[] = [];
  private readonly listeners: (() => void)[] = [];

  constructor(
    private readonly context: MeshContext,
    private readonly roster: Roster,
  ) {
    const { mesh } = context;
    roster.onChange(() => this.choose());
    mesh.onChange(() => this.refresh());
    mesh.onLinkDown(() => this.refresh());
    mesh.serve<ForwardRequest, CallOutcome<unknown>>('forward', (forward, _from, reply) => {
      if (typeof forward.to !== 'string' || !isMessage(forward.request) || !(forward.timeout > 0))
        throw malformed('a forwarded request lacks its target, content or time limit');
      this.forward(forward, reply);
    });
  }

  /** What `toward` answers may have changed. */
  onChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  /**
   * The next hop toward a broker. It is always nearer to it, so paths have no cycles. It is in this broker's zone
   * if it can be, so that all of a zone's paths to one broker leave it by the same link.
   */
  toward({ id, point }: Peer): Peer | undefined {
    const best = (hops: readonly Peer[]): Peer | undefined =>
      hops.find((peer) => peer.id === id) ?? nextHop(this.context.mesh.self, hops, point);
    return best(this.hopsInZone) ?? best(this.hops);
  }

  /** Keeps links to these brokers too, in place of those named last time. */
  alsoLink(peers: readonly Peer[]): void {
    this.extra = peers;
    this.choose();
  }

  /** As `Mesh.call`, but through other brokers if there is no link. The handler cannot tell who has asked. */
  call<A>(to: Member, request: PeerMessage, timeout: number, done: (outcome: CallOutcome<A>) => void): void {
    this.forward(
      { t: 'forward', to: to.key, request, timeout },
      done as (outcome: CallOutcome<unknown>) => void,
    );
  }

  tick(): void {
    const { mesh, clock } = this.context;
    if (this.allLinked) return;
    this.refresh();
    for (const entry of this.wanted.values()) {
      if (mesh.isLinked(entry.peer) || clock.now() < entry.dialAt) continue;
      entry.dialAt = clock.now() + backoff(entry.dials++, FIRST_REDIAL, LAST_REDIAL);
      mesh.connect(entry.peer);
    }
  }

  private forward(forward: ForwardRequest, done: (outcome: CallOutcome<unknown>) => void): void {
    const { mesh, clock } = this.context;
    const { to, request, timeout, detour } = forward;
    const { reached } = this.roster.links;
    const target = reached.get(to);
    if (target !== undefined && mesh.isLinked(target.record.peer)) {
      mesh.call(target.record.peer, request, timeout, done);
      return;
    }
    const greedy =
      target && detour === undefined ? nextHop(mesh.self, this.hops, target.record.peer.point) : undefined;
    const next = greedy ?? target?.via;
    if (next === undefined || detour === 0 || !mesh.isLinked(next)) {
      clock.soon(() => done({ failure: 'closed' }));
      return;
    }
    const onward = { ...forward, timeout: timeout * TIME_SHARE };
    if (greedy === undefined) onward.detour = (detour ?? reached.size) - 1;
    mesh.call<CallOutcome<unknown>>(next, onward, timeout, (outcome) =>
      done('answer' in outcome ? outcome.answer : { failure: 'closed' }),
    );
  }

  private choose(): void {
    const { self, members } = this.roster;
    const count = this.context.limits.shortcuts;
    const peers =
      self === undefined || count === 0 ? [] : [...chooseShortcuts(self, members, count), ...this.extra];
    const entries = peers.map((peer) => {
      const key = processKey(peer);
      return [key, { dials: 0, dialAt: 0, ...this.wanted.get(key), peer }] as const;
    });
    this.wanted = new Map(entries);
    this.context.mesh.keepLinks(peers);
    this.allLinked = false;
    this.tick();
  }

  private refresh(): void {
    const { mesh } = this.context;
    const { neighbors } = mesh;
    const { zone, links, members } = this.roster;
    const linked = [...this.wanted.values()].filter(({ peer }) => mesh.isLinked(peer));
    for (const entry of linked) entry.dials = 0;
    this.allLinked = linked.length === this.wanted.size;
    const shortcuts = linked
      .map(({ peer }) => peer)
      .filter((peer) => !neighbors.some(({ id }) => id === peer.id));
    const hops = [...neighbors, ...shortcuts];
    const zoned = members.some((member) => member.zone !== zone);
    const inZone = zoned
      ? hops.filter((peer) => links.reached.get(processKey(peer))?.record.zone === zone)
      : [];
    if (isSameList(hops, this.hops) && isSameList(inZone, this.hopsInZone)) return;
    this.shortcuts = shortcuts;
    this.hops = hops;
    this.hopsInZone = inZone;
    for (const listener of this.listeners) listener();
  }
}
