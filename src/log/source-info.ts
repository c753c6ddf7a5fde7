import { type Clock, wallOffset } from '../core/clock.js';
import { isPeer, type Peer } from '../overlay/peer.js';
import type { JournalMark } from '../protocol/messages.js';
import { isPosition, isSeq } from './record-batch.js';

/** The stream of directory entries that concern all streams. No real stream has this name. */
export const EVERY_STREAM = '';

/** What a broker knows of one source. Times are elapsed times on this broker. */
export interface SourceInfo {
  readonly id: string;
  readonly stream: string;
  origin: Peer;
  /** Raised by the origin alone, to overrule what others say of it. */
  revision: number;
  /** When it was last known to live. */
  heardAt: number;
  /** It accepts nothing after this. */
  stoppedAt: number | undefined;
  /** Its final sequence number. A source that has stopped without one has crashed. */
  last: number | undefined;
  /** The journal that gets its events, and a record that is older than all of them. Absent if none is known to. */
  readonly journal: JournalMark | undefined;
}

/** The same on a link. Ages stand for times, so brokers' clocks need not agree. */
export interface SourceGossip extends Omit<SourceInfo, 'heardAt' | 'stoppedAt'> {
  silentFor: number;
  stoppedFor: number | undefined;
}

export function toGossip({ heardAt, stoppedAt, ...rest }: SourceInfo, clock: Clock): SourceGossip {
  const now = clock.now();
  const stoppedFor = stoppedAt === undefined ? undefined : now - stoppedAt;
  return { ...rest, silentFor: now - heardAt, stoppedFor };
}

export function fromGossip(gossip: SourceGossip, now: number): SourceInfo {
  const { id, stream, origin, revision, silentFor, stoppedFor, last, journal } = gossip;
  const valid =
    isSourceId(id) &&
    typeof stream === 'string' &&
    isPeer(origin) &&
    isSeq(revision) &&
    Number.isFinite(silentFor + (stoppedFor ?? 0)) &&
    isSeq(last ?? 0) &&
    (journal === undefined || isPosition(journal));
  if (!valid) throw new Error('malformed gossip about a source');
  const stoppedAt = stoppedFor === undefined ? undefined : now - stoppedFor;
  return { id, stream, origin, revision, heardAt: now - silentFor, stoppedAt, last, journal };
}

export function isSourceId(id: unknown): id is string {
  return typeof id === 'string' && /^[a-z0-9-]{1,64}$/.test(id);
}

/** When the source stopped, or will be given up if it stays silent. */
export function endOf(info: SourceInfo, replayWindow: number): number {
  return info.stoppedAt ?? info.heardAt + replayWindow;
}

/** Whether the source has accepted nothing from a time of day on, as far as is known. */
export function endedBefore(info: SourceInfo, time: number, clock: Clock, replayWindow: number): boolean {
  return endOf(info, replayWindow) + wallOffset(clock) < time;
}

/** A number that rises each time that a source stops or comes back. */
export function stateOf(info: SourceInfo | undefined): number {
  return info === undefined ? 0 : 2 * info.revision + Number(info.stoppedAt !== undefined);
}

/** Whether a state from `stateOf` is that of a stopped source. */
export function isStopped(state: number): boolean {
  return state % 2 === 1;
}
