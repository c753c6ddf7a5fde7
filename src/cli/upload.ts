/** Publishes the events of one input, and keeps count of what the mesh has acknowledged. */

import type { Client, PublishOptions } from '../client/node.js';
import type { InputEvent } from '../input/reading.js';

/** Events that the client sends, and the mesh answers, together. */
interface Batch {
  answer: Promise<void>;
  lastLine: number;
  count: number;
}

export class Upload {
  sent = 0;
  acknowledged = 0;
  private batch: Batch | undefined;
  private readonly unanswered = new Set<Promise<void>>();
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
    const answer = client.publish(this.stream, event, this.options);
    if (this.reported) throw this.reported;
    if (this.batch?.answer !== answer) this.batch = this.follow(answer, line, fail);
    this.batch.lastLine = line;
    this.batch.count++;
    this.sent++;
  }

  /** Resolves when all that was sent has been answered. */
  async answered(): Promise<void> {
    await Promise.all(this.unanswered);
  }

  private follow(answer: Promise<void>, line: number, fail: (error: Error) => void): Batch {
    const batch = { answer, lastLine: line, count: 0 };
    const counted: Promise<void> = answer
      .then(
        () => {
          this.acknowledged += batch.count;
        },
        ({ message }: Error) => {
          const lines = batch.lastLine > line ? `lines ${line} to ${batch.lastLine}` : `line ${line}`;
          fail(new Error(`the mesh did not take ${lines}: ${message}`));
        },
      )
      .then(() => void this.unanswered.delete(counted));
    this.unanswered.add(counted);
    return batch;
  }
}
