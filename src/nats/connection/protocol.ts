/** What the library knows about a connection and does not offer through its interface. */

import type { NatsConnection } from 'nats';
import type { NatsConnectionImpl } from 'nats/lib/nats-base-client/nats.js';
import type { ProtocolHandler } from 'nats/lib/nats-base-client/protocol.js';

export function protocolOf(connection: NatsConnection): ProtocolHandler {
  return (connection as NatsConnectionImpl).protocol;
}

/**
 * Calls back with the text of each error from the server, before any later answer is handled. The library's
 * status events come later than that, and have only a code.
 */
export function onServerError(connection: NatsConnection, listener: (text: string) => void): void {
  const protocol = protocolOf(connection);
  const handle = protocol.handleError.bind(protocol);
  protocol.handleError = (error) => {
    listener(error.message);
    handle(error);
  };
}
