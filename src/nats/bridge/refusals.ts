/**
 * Core NATS answers no publish and no subscription. What it refuses comes back as an error on the connection,
 * ahead of the answer to the next round trip. This file ties those errors to what caused them.
 */

import { setImmediate as nextTurn } from 'node:timers/promises';
import { Events, type NatsConnection } from 'nats';
import { RecentMap } from '../../core/recent-map.js';
import type { NatsClient } from '../connection/nats-client.js';

/** More subjects than are ever in flight at once. */
const REMEMBERED_SUBJECTS = 65_536;

/** The library reports only a code for an error that is not about permissions, and keeps the text here. */
interface ConnectionInternals {
  protocol: { lastError?: Error };
}

export class Refusals {
  /** By subject, the value of `#count` at its last refused publish. */
  readonly #denied = new RecentMap<string, number>(REMEMBERED_SUBJECTS);
  #count = 0;

  constructor(
    private readonly nats: NatsClient,
    /** The server does not say which subscription was one too many. */
    private readonly tooManySubscriptions: () => void,
  ) {
    let watched: NatsConnection | undefined;
    const watch = async (connection: NatsConnection): Promise<void> => {
      if (connection !== watched) void this.#watch(connection);
      watched = connection;
    };
    nats.onUp(() => void nats.run(watch).catch(() => {}));
  }

  /** The function that it returns gives the error for a subject on which a publish was refused after this call. */
  fromNow(): (subject: string) => Error | undefined {
    const start = this.#count;
    return (subject) =>
      (this.#denied.get(subject) ?? 0) > start
        ? new Error('the NATS user has no permission to publish on the subject')
        : undefined;
  }

  /** Resolves once the server has taken or refused all that was sent so far. Rejects if NATS is down. */
  async roundTrip(): Promise<void> {
    await this.nats.run((connection) => connection.flush());
    // The library hands over errors through a chain of promises.
    await nextTurn();
  }

  async #watch(connection: NatsConnection): Promise<void> {
    for await (const { type, permissionContext: denied } of connection.status()) {
      if (type !== Events.Error) continue;
      const { lastError } = (connection as unknown as ConnectionInternals).protocol;
      if (denied?.operation === 'publish') this.#denied.set(unquote(denied.subject), ++this.#count);
      else if (/maximum subscriptions/i.test(lastError?.message ?? '')) this.tooManySubscriptions();
    }
  }
}

/** The server writes the subject as a Go string literal. */
function unquote(text: string): string {
  return text.replace(/\\(u[0-9a-f]{4}|U[0-9a-f]{8}|["\\])/g, (_, escaped: string) =>
    escaped.length === 1 ? escaped : String.fromCodePoint(Number.parseInt(escaped.slice(1), 16)),
  );
}
