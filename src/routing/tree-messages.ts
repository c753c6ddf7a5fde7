/** The messages of the trees. Reports and progress concern all the trees on a link at once. */

import type { SourceGossip } from '../log/source-info.js';
import type { PackedCoordinates } from './coordinates.js';

/** Spreads a new source by GRPB. Each receiver attaches to the sender, or declines. */
export interface AnnounceMessage {
  t: 'announce';
  source: SourceGossip;
}

/** Answers an announcement: "I am not your child". */
export interface DeclineMessage {
  t: 'decline';
  source: string;
}

/** From child to parent: an encoded `Report`. */
export interface ReportMessage {
  t: 'report';
  b: Uint8Array;
  /** The bytes go on in the next message. */
  more?: true;
}

/** From parent to child: an encoded list of `TreeProgress`. */
export interface ProgressMessage {
  t: 'progress';
  b: Uint8Array;
}

/** The parent has discarded all that the child had reported, up to this version. */
export interface ResendMessage {
  t: 'resend';
  version: number;
}

/** A link in the sender's subtree has become busy, or all have drained. */
export interface BusyMessage {
  t: 'busy';
  source: string;
  busy: boolean;
}

/** Has every event in (from, to] that the receiver's summary lets through. It shows that the source lives. */
export interface SegmentMessage {
  t: 'batch';
  source: string;
  from: number;
  to: number;
  /** The version of that summary, which is thereby acknowledged. */
  version: number;
  /** An encoded record batch. */
  batch: Uint8Array;
  coordinates?: PackedCoordinates;
}
