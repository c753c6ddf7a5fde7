/** Publishes the events of one input, and keeps count of what the mesh has acknowledged. */

import type { Client, PublishOptions } from '../client/node.js';
import type { InputEvent } from '../input/reading.js';

/** Events that the client sends, and the mesh answers, together. */
interface PendingPublish {
  ack: Promise<void>;
  lastLine: number;
  count: number;
}

export class Upload {
  sent = 0;
  acknowledged = 0;
  /** Resolves when all that was sent so far has been answered. */
  settled = Promise.resolve();
  private pending: PendingPublish | undefined;
  private reported: Error | undefined;

  constructor(
    private readonly stream: string,
    private readonly options: PublishOptions,
  ) {}

  /** For the client, which calls it during `publish` when it refuses an event by itself. */
  readonly onError = (error: Error): void => {
    this.reported = error;
  };

  /** Throws if the event cannot be sent. A refusal by the mesh comes later, and goes to `fail`. */
  send(client: Client, { event, line }: InputEvent, fail: (error: Error) => void): void {
    this.reported = undefined;
    const ack = client.publish(this.stream, event, this.options);
    if (this.reported) throw this.reported;
    if (this.pending?.ack !== ack) this.pending = this.follow(ack, line, fail);
    this.pending.lastLine = line;
    this.pending.count++;
    this.sent++;
  }

  private follow(ack: Promise<void>, line: number, fail: (error: Error) => void): PendingPublish {
    const pending = { ack, lastLine: line, count: 0 };
    const counted = ack.then(
      () => {
        this.acknowledged += pending.count;
      },
      ({ message }: Error) => {
        const lines = pending.lastLine > line ? `lines ${line} to ${pending.lastLine}` : `line ${line}`;
        fail(new Error(`the mesh did not take ${lines}: ${message}`));
      },
    );
    this.settled = this.settled.then(() => counted);
    return pending;
  }
}
