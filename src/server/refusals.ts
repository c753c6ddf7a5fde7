import type { IncomingMessage } from 'node:http';
import { systemClock } from '../core/clock.js';
import { type Logger, LogThrottle } from '../core/logger.js';

const MESSAGES = {
  origin: 'refused a request from a foreign page or host name',
  token: 'refused a missing or invalid token',
  mesh_secret: 'a link failed to prove the mesh secret',
  frame: 'closed a client for an oversized or malformed frame',
  sockets: 'dropped a connection, because the broker holds all the sockets that it may',
  unresponsive: 'dropped a client that answers no ping',
};

export type RefusalReason = keyof typeof MESSAGES;

const LOG_INTERVAL_MS = 10_000;

/** Counts what the sockets turn away, and logs so little of it that a flood cannot fill a disk. */
export class Refusals {
  readonly counts = new Map(Object.keys(MESSAGES).map((reason) => [reason, 0]));
  private readonly throttle = new LogThrottle(systemClock, LOG_INTERVAL_MS);

  constructor(private readonly log: Logger) {}

  record(reason: RefusalReason, fields: object): void {
    const total = (this.counts.get(reason) ?? 0) + 1;
    this.counts.set(reason, total);
    this.throttle.pass(reason, () => this.log.warn({ reason, total, ...fields }, MESSAGES[reason]));
  }

  /** Leaves out the request's URL, which may hold a token. */
  recordRequest(reason: RefusalReason, request: IncomingMessage, cause: string): void {
    this.record(reason, { remote: request.socket.remoteAddress, cause });
  }
}
