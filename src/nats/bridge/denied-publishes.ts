/**
 * Core NATS answers no publish. One that the user has no permission for comes back as an error on the connection,
 * ahead of the answer to the next round trip. This file ties those errors to their subjects.
 */

import type { NatsConnection } from 'nats';
import { RecentMap } from '../../core/recent-map.js';
import type { NatsClient } from '../connection/nats-client.js';
import { onServerError } from '../connection/protocol.js';

/** More subjects than are ever in flight at once. */
const REMEMBERED_SUBJECTS = 65_536;
const DENIAL = /Permissions Violation for Publish to "(\S+)"/i;

/** Gives the error for a subject on which a publish was denied. */
export type DenialLookup = (subject: string) => Error | undefined;

export class DeniedPublishes {
  /** By subject, the value of `#count` at its last denial. */
  readonly #denied = new RecentMap<string, number>(REMEMBERED_SUBJECTS);
  #count = 0;
  #watched: NatsConnection | undefined;

  constructor(private readonly nats: NatsClient) {}

  /** Runs work that publishes, and resolves once the server has taken or denied all of it. */
  during(work: (connection: NatsConnection) => void): Promise<DenialLookup> {
    return this.nats.run(async (connection) => {
      const denial = this.fromNow(connection);
      work(connection);
      await connection.flush();
      return denial;
    });
  }

  /** For a caller that waits for the server's answers itself. */
  fromNow(connection: NatsConnection): DenialLookup {
    this.#watch(connection);
    const start = this.#count;
    return (subject) =>
      (this.#denied.get(subject) ?? 0) > start
        ? new Error('the NATS user has no permission to publish on the subject')
        : undefined;
  }

  #watch(connection: NatsConnection): void {
    if (connection === this.#watched) return;
    this.#watched = connection;
    onServerError(connection, (text) => {
      const subject = DENIAL.exec(text)?.[1];
      if (subject !== undefined) this.#denied.set(unquote(subject), ++this.#count);
    });
  }
}

/** The server writes the subject as a Go string literal. */
function unquote(text: string): string {
  return text.replace(/\\(u[0-9a-f]{4}|U[0-9a-f]{8}|["\\])/g, (_, escaped: string) =>
    escaped.length === 1 ? escaped : String.fromCodePoint(Number.parseInt(escaped.slice(1), 16)),
  );
}
