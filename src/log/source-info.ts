import { isPeer, type Peer } from '../overlay/peer.js';
import { isSeq } from './record-batch.js';

/** Stands for whatever a lost broker may have published. No real stream has this name. */
export const EVERY_STREAM = '';

/** What a broker knows of one source. Times are by this broker's clock. */
export interface SourceInfo {
  readonly id: string;
  readonly stream: string;
  origin: Peer;
  /** Raised by the origin alone, to overrule what others say of it. */
  revision: number;
  /** When it was last known to live. */
  heardAt: number;
  /** This broker's clock minus the origin's. Transit time makes it too high, never too low. */
  skew: number;
  /** It accepts nothing after this. */
  stoppedAt: number | undefined;
  /** Its final sequence number. A source that has stopped without one has crashed. */
  last: number | undefined;
}

/** The same on a link. Ages stand for times, so brokers' clocks need not agree. */
export interface SourceGossip {
  id: string;
  stream: string;
  origin: Peer;
  revision: number;
  silentFor: number;
  clock: number;
  stoppedFor: number | undefined;
  last: number | undefined;
}

export function toGossip(info: SourceInfo, now: number): SourceGossip {
  const { id, stream, origin, revision, heardAt, skew, stoppedAt, last } = info;
  const stoppedFor = stoppedAt === undefined ? undefined : now - stoppedAt;
  return { id, stream, origin, revision, silentFor: now - heardAt, clock: now - skew, stoppedFor, last };
}

export function fromGossip(gossip: SourceGossip, now: number): SourceInfo {
  const { id, stream, origin, revision, silentFor, clock, stoppedFor, last } = gossip;
  const valid =
    isSourceId(id) &&
    typeof stream === 'string' &&
    isPeer(origin) &&
    isSeq(revision) &&
    [silentFor, clock, stoppedFor ?? 0].every(Number.isFinite) &&
    isSeq(last ?? 0);
  if (!valid) throw new Error('malformed gossip about a source');
  const stoppedAt = stoppedFor === undefined ? undefined : now - stoppedFor;
  return { id, stream, origin, revision, heardAt: now - silentFor, skew: now - clock, stoppedAt, last };
}

export function isSourceId(id: unknown): id is string {
  return typeof id === 'string' && /^[a-z0-9-]{1,64}$/.test(id);
}

/** When the source stopped, or will be given up if it stays silent. */
export function endOf(info: SourceInfo, replayWindow: number): number {
  return info.stoppedAt ?? info.heardAt + replayWindow;
}
