/** All in milliseconds. Brokers of one mesh should use the same values. */
export interface OverlayTimers {
  /** Between heartbeats on a link, which is also the pace of the repair loop at rest. */
  heartbeatMs: number;
  /** The pace of the repair loop while something is unsettled, and the first delay between probes. */
  fastMs: number;
  /** Silence after which a link is suspect, and is watched at the fast pace. */
  suspectMs: number;
  /** Silence after which a link is closed. A broker that was itself stopped for this long rejoins. */
  deadMs: number;
  /** The time allowed to connect and shake hands. */
  handshakeMs: number;
  /** A link that neither end needs closes after this long without a message. */
  idleMs: number;
  /** Between comparisons of neighbour tables. */
  checkMs: number;
  /** How long gossip about a broker that could not be reached is ignored. */
  tombstoneMs: number;
  /** How long a neighbour that fell silent counts as missing. */
  missingMs: number;
  /** The longest delay between probes of an address that seems to be outside the mesh. */
  probeMs: number;
  /** How long the broker at the first join address waits for the others, before it starts the mesh alone. */
  aloneMs: number;
}

export const DEFAULT_OVERLAY_TIMERS: Readonly<OverlayTimers> = {
  heartbeatMs: 1000,
  fastMs: 100,
  suspectMs: 2500,
  deadMs: 4000,
  handshakeMs: 4000,
  idleMs: 5000,
  checkMs: 3000,
  tombstoneMs: 3000,
  missingMs: 60_000,
  probeMs: 5000,
  aloneMs: 5000,
};
