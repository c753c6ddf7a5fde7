import { hashText } from '../core/hash.js';
import type { MeshContext } from '../overlay/context.js';
import type { Peer } from '../overlay/peer.js';
import type { PeerAddresses } from '../protocol/messages.js';
import type { LoadReports } from '../roster/load-reports.js';
import type { Roster } from '../roster/roster.js';

/** So many brokers are named, and up to so many more for zones that those leave out. */
const NAMED = 12;
const OTHER_ZONES = 4;
/** A broker with this load is named as busy. */
const BUSY = 0.7;
/** Clients hear of changes in load alone at most this often. */
const LOAD_UPDATE_MS = 30_000;

/** The other brokers that clients are told of, to fail over to. */
export class FailoverList {
  /** What every client has been told. */
  announced: PeerAddresses = { urls: [] };
  /** Once it has had any, it is never empty. */
  private peers: readonly Peer[] = [];
  private outdated = false;
  private nextLoadUpdate = 0;

  constructor(
    private readonly context: MeshContext,
    private readonly roster: Roster,
    private readonly reports: LoadReports,
  ) {}

  /** The members or the links have changed. */
  invalidate(): void {
    this.outdated = true;
  }

  /** Returns whether `announced` has changed. A change in load alone waits its turn, unless it is wanted `now`. */
  update(when?: 'now'): boolean {
    if (this.outdated) this.choose();
    const { peers, announced } = this;
    const now = this.context.clock.now();
    const urls = peers.map(({ url }) => url);
    const busy = urls.filter((_, i) => (this.reports.of(peers[i])?.load ?? 0) >= BUSY);
    if (urls.join() === announced.urls.join()) {
      if (busy.join() === (announced.busy ?? []).join()) return false;
      if (when === undefined && now < this.nextLoadUpdate) return false;
      this.nextLoadUpdate = now + LOAD_UPDATE_MS;
    }
    this.announced = busy.length > 0 ? { urls, busy } : { urls };
    return true;
  }

  /** Linked brokers come first, since their load is known. A hash orders the rest, differently on each broker. */
  private choose(): void {
    const { self } = this.context.mesh;
    const members = new Map(this.roster.members.map((member) => [member.peer.id, member]));
    const linked = new Map(this.reports.watched.map((peer) => [peer.id, peer]));
    const seed = hashText(self.id);
    const ranked = [...new Set([...linked.keys(), ...members.keys()])]
      .map((id) => ({
        peer: linked.get(id) ?? (members.get(id)?.peer as Peer),
        rank: hashText(id, seed) + (linked.has(id) ? 0 : 2 ** 32),
      }))
      .filter(({ peer }) => peer.url !== self.url && !members.get(peer.id)?.leaving)
      .sort((a, b) => a.rank - b.rank)
      .map(({ peer }) => peer);
    // Without zones, the workers behind one port are still lost together.
    const zoneOf = ({ id, url }: Peer): string => members.get(id)?.zone || url.split('/')[2];
    const chosen = ranked.slice(0, NAMED);
    const zones = new Set(chosen.map(zoneOf));
    for (const peer of ranked.slice(NAMED)) {
      if (chosen.length === NAMED + OTHER_ZONES) break;
      if (!zones.has(zoneOf(peer))) chosen.push(peer);
      zones.add(zoneOf(peer));
    }
    this.outdated = false;
    if (chosen.length > 0) this.peers = chosen.sort((a, b) => (a.url < b.url ? -1 : 1));
  }
}
