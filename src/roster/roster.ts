import { hashText } from '../core/hash.js';
import type { MeshContext } from '../overlay/context.js';
import { type Peer, processKey, samePoint } from '../overlay/peer.js';
import { LinkState, type Reached } from './link-state.js';

/** The longest that repairs anywhere in the mesh may keep a broker that is out of reach on the roster. */
const MAX_REPAIR_WAIT = 5000;

/** A broker that has joined. One that has been out of reach, however briefly, is a new member. */
export interface Member {
  /** Its `processKey`. */
  readonly key: string;
  readonly peer: Peer;
  /** Empty if it has none. */
  readonly zone: string;
  readonly leaving: boolean;
}

/**
 * The brokers of this mesh, or of this side of a split. One is added as soon as it has joined. One is removed only when
 * no repair is under way, since those beyond a dead broker are out of reach for a moment too.
 */
export class Roster {
  /** In the order of their keys. A new array only when they change. */
  members: readonly Member[] = [];
  /** This broker's entry. Absent while it is joining, or has yet to learn of all the others. */
  self: Member | undefined;
  /** Equal on brokers that have the same members. */
  digest = 0;
  readonly links: LinkState;
  /** What `members` is to become. */
  private present = new Map<string, Member>();
  private pendingSince: number | undefined;
  private readonly listeners: (() => void)[] = [];

  constructor(
    private readonly context: MeshContext,
    readonly zone = '',
  ) {
    this.links = new LinkState(context, zone, () => this.follow());
  }

  /** `members` is up to date with what gossip has brought, and no broker is about to join or to be found again. */
  get calm(): boolean {
    const { complete, reached } = this.links;
    const busy = ({ record }: Reached): boolean => record.repairing || record.stage === 'joining';
    return this.pendingSince === undefined && complete && ![...reached.values()].some(busy);
  }

  onChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  tick(): void {
    this.links.tick();
    if (this.pendingSince !== undefined) this.adopt();
  }

  private follow(): void {
    const present = new Map<string, Member>();
    for (const [key, { record }] of this.links.reached) {
      const { peer, zone, stage } = record;
      if (stage === 'joining') continue;
      const [known, leaving] = [this.present.get(key), stage === 'leaving'];
      const same = known?.leaving === leaving && samePoint(known.peer.point, peer.point);
      present.set(key, same ? known : { key, peer, zone, leaving });
    }
    this.present = present;
    if (this.self !== undefined && present.get(this.self.key) !== this.self) this.self = undefined;
    this.adopt();
  }

  private adopt(): void {
    const { members, present, links } = this;
    const { clock, mesh, stateChanged } = this.context;
    if (members.length === present.size && members.every((member) => present.get(member.key) === member)) {
      this.pendingSince = undefined;
      return;
    }
    this.pendingSince ??= clock.now();
    const mayReturn =
      clock.now() - this.pendingSince < MAX_REPAIR_WAIT &&
      members.some(({ key }) => !links.reached.has(key)) &&
      [...links.reached.values()].some(({ record }) => record.repairing);
    if (mayReturn || !links.complete) return;
    this.pendingSince = undefined;
    this.members = [...present.values()].sort((a, b) => (a.key < b.key ? -1 : 1));
    this.self = present.get(processKey(mesh.self));
    this.digest = this.members.reduce(
      (digest, { key, leaving }) => hashText(key, digest + Number(leaving)),
      0,
    );
    for (const listener of this.listeners) listener();
    stateChanged.notify();
  }
}
