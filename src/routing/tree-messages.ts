/** The messages of a tree. Their types and fields are spelled as in handshake version 1, so brokers can be upgraded one by one. */

import type { SourceGossip } from '../log/source-info.js';

/** Spreads a new source by GRPB. Each receiver answers with a `report` or a `detach`. */
export interface AnnounceMessage {
  t: 'announce';
  source: SourceGossip;
}

/** A version of a child's summary in one tree, with its digest. */
export type SummaryStamp = [source: string, version: number, digest: number];

/** One delta of a child's summary, for every tree in which it is the same. */
export interface ReportMessage {
  t: 'report';
  /** `attach` is a whole summary. It and `widen` are acknowledged by the next segment. */
  kind: 'attach' | 'widen' | 'shrink';
  change: Uint8Array;
  trees: SummaryStamp[];
}

/** What the parent should hold by now. It asks for a `resend` where it does not. */
export interface SummaryCheckMessage {
  t: 'check';
  trees: SummaryStamp[];
}

/** `detach` says "I am not your child"; `resend`, "attach again". */
export interface NoticeMessage {
  t: 'detach' | 'resend';
  source: string;
}

/** A link in the sender's subtree has become busy, or all have drained. */
export interface BusyMessage {
  t: 'busy';
  source: string;
  busy: boolean;
}

/** Has every event in (from, to] that the receiver's summary lets through. */
export interface SegmentMessage {
  t: 'batch';
  source: string;
  from: number;
  to: number;
  /** The version of that summary, which is thereby acknowledged. */
  holds: number;
  /** The origin's time of day. Only what comes from the origin itself has it, so it shows that the source lives. */
  clock?: number;
  /** An encoded record batch. */
  run?: Uint8Array;
}
