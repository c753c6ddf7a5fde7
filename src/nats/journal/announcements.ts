import { randomUUID } from 'node:crypto';
import type { NatsConnection } from 'nats';
import type { NatsClient } from '../connection/nats-client.js';

/** Notes between the brokers that have a journal open. They go over core NATS, on a subject that no stream holds. */
export class Announcements {
  readonly #listeners: ((note: string) => void)[] = [];
  /** NATS would hand our own notes back, so each starts with the name of its sender. */
  readonly #sender = `${randomUUID()} `;
  #subscribedOn: NatsConnection | undefined;

  constructor(
    private readonly nats: NatsClient,
    private readonly subject: string,
  ) {
    nats.onUp(() => this.#subscribe());
    this.#subscribe();
  }

  send(note: string): void {
    this.nats
      .run(async (connection) => connection.publish(this.subject, this.#sender + note))
      .catch(() => {});
  }

  listen(listener: (note: string) => void): void {
    this.#listeners.push(listener);
  }

  #subscribe(): void {
    const subscribe = async (connection: NatsConnection): Promise<void> => {
      if (connection === this.#subscribedOn) return;
      this.#subscribedOn = connection;
      connection.subscribe(this.subject, {
        // An error says that this user may not subscribe. Only the notes are lost then.
        callback: (error, message) => error === null && this.#receive(message.string()),
      });
    };
    this.nats.run(subscribe).catch(() => {});
  }

  #receive(text: string): void {
    if (text.startsWith(this.#sender)) return;
    for (const listener of this.#listeners) listener(text.slice(text.indexOf(' ') + 1));
  }
}
