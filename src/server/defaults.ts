/** Limits and timers of sockets and HTTP. Users set them beside the broker's own. */

export const SERVER_LIMITS = {
  /** Sockets beyond `connections`: room for links, HTTP, and telling a client that the broker is full. */
  spareSockets: 1024,
  /** The request line and headers, a token included. */
  headerBytes: 64 * 1024,
  /** All POST bodies in progress together. */
  uploadBytes: 256 * 1024 * 1024,
};

/** Milliseconds. */
export const SERVER_TIMERS = {
  /** A quiet client is pinged this often, and dropped after two pings without a sign of life. */
  ping: 15_000,
  /** How long a closed connection may take to read what it was sent, before its socket is freed. */
  linger: 5000,
  /** An HTTP request must arrive whole within this. */
  upload: 60_000,
  /** How long one survey of the mesh serves all dashboards. */
  surveyCache: 900,
};
