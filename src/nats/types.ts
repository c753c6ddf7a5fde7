/** Types that the package's users see. They must not need those of `nats`. */

import type { Logger } from '../core/logger.js';

/** How to get into a NATS server. A token, or a user and password, may also stand in the URL. */
export interface NatsAccess {
  token?: string;
  user?: string;
  password?: string;
  /** The path of a `.creds` file. It is read again at each reconnect. */
  creds?: string;
  /** The path of a file with a user's nkey seed. It is read again at each reconnect. */
  nkey?: string;
  /**
   * Paths of PEM files, and whether the TLS handshake comes `first`, before the server's greeting. With this,
   * or a `tls://` URL, a server without TLS is refused.
   */
  tls?: { ca?: string; cert?: string; key?: string; first?: boolean };
  /** The JetStream domain to use, if it is not that of the server at the URL, as on a leaf node. */
  jsDomain?: string;
  /** What the subjects of replies start with. The default is `_INBOX`. */
  inboxPrefix?: string;
}

export interface BridgeCounters {
  /** Messages from NATS that the mesh has acknowledged. */
  in: number;
  /** Events that NATS has confirmed. */
  out: number;
  /** Messages and events that were held back, because they would have returned to where they came from. */
  looped: number;
  /** Messages and events that can never be passed on: undecodable, too large, without a subject, or on a denied one. */
  rejected: number;
  /** Core mode only: messages that found the buffer full, and events in flight when NATS went away. */
  dropped: number;
  /** Times that the mesh said that an out-route may have missed events. */
  gaps: number;
}

/** A setting that is left out stays as the streams have it, or takes its default when they are created. */
export interface JournalSettings {
  /** Tells the journals of several meshes apart on one NATS account. The default is `rangecast`. */
  name?: string;
  /** How long events are kept. The default is a day. */
  retentionMs?: number;
  /** The most that the events may take up; the oldest go first. The default is no limit. */
  maxBytes?: number;
  /** Copies in a NATS cluster. The default is 1. */
  replicas?: number;
}

export interface JournalOptions extends JournalSettings, NatsAccess {
  /** `nats://HOST:PORT`, or several with commas between. */
  url: string;
  /** The name of the broker's mesh. The first mesh with a name claims the journal, and no other may use it. */
  mesh?: string;
  log?: Logger;
}
