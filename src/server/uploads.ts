import type { BrokerContext } from '../protocol/context.js';

/** Somebody whose frame or body has partly arrived. */
export interface Uploader {
  /** Stops or starts reading. */
  hold(held: boolean): void;
}

/**
 * The frames and bodies that have partly arrived, within one limit. Past it, senders are not read until their turn
 * comes, oldest first, so that some frame can always be finished.
 */
export class Uploads {
  bytes = 0;
  /** In the order in which their frames began. */
  private readonly sizes = new Map<Uploader, number>();
  private readonly held = new Set<Uploader>();

  constructor(
    readonly limit: number,
    private readonly context: Pick<BrokerContext, 'memory' | 'scheduler'>,
  ) {}

  /** For a sender that is refused past the limit, and does not wait. */
  add(bytes: number): void {
    this.bytes += bytes;
    this.context.memory.add('requests', bytes);
    if (bytes < 0) this.release();
  }

  /** So much of the sender's frame is here. With 0, it is complete or abandoned. */
  update(sender: Uploader, bytes: number): void {
    const growth = bytes - (this.sizes.get(sender) ?? 0);
    if (bytes > 0) this.sizes.set(sender, bytes);
    else {
      this.sizes.delete(sender);
      if (this.held.delete(sender)) sender.hold(false);
    }
    this.add(growth);
    if (growth <= 0) return;
    const { scheduler } = this.context;
    if (this.bytes > this.limit && sender !== this.oldest) this.held.add(sender);
    // Reading a large frame is work, and so is its end, which many must not reach in the same turn.
    else if (scheduler.spent) scheduler.defer(() => sender.hold(this.held.has(sender)));
    else return;
    sender.hold(true);
  }

  private get oldest(): Uploader | undefined {
    return this.sizes.keys().next().value;
  }

  private release(): void {
    if (this.held.size === 0) return;
    for (const sender of this.bytes <= this.limit ? [...this.held] : [this.oldest])
      if (sender !== undefined && this.held.delete(sender)) sender.hold(false);
  }
}
