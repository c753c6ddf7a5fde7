import type { Client, Subscription } from '../client/browser.js';
import type { Filter } from '../filter/box.js';
import { diagnose } from '../filter/diagnose.js';
import { parseFilter } from '../filter/parse.js';
import { stringifyJson } from '../protocol/json.js';

/** Of each kind, the most events that are kept to be plotted. */
const KEPT = 4000;

/** One stream as the dashboard knows it: samples of all of it, and what one subscription delivers. */
export class StreamMonitor {
  /** The latest sample. */
  recent: object[] = [];
  matched: object[] = [];
  filter: Filter | undefined;
  /** Events that the stream has accepted and delivered since the filter was set, both as of the last sample. */
  seenCount = 0;
  matchedCount = 0;
  private delivered = 0;
  private readonly sampled = new Map<string, object>();
  private accepted: number | undefined;
  private subscription: Promise<Subscription<object>> | undefined;
  private hints: string[] = [];
  private refusal: string | undefined;
  private sampleFailure: string | undefined;
  private gap: string | undefined;

  constructor(
    private readonly client: Client,
    readonly stream: string,
    private readonly changed: () => void,
  ) {}

  get seen(): object[] {
    return [...this.sampled.values()];
  }

  /** Sentences on why the user may not be getting what they expect. */
  get warnings(): string[] {
    return [...new Set([this.refusal, this.sampleFailure, this.gap, ...this.hints])].flatMap(
      (text) => text ?? [],
    );
  }

  /** Sampling shows the stream's shape without making all of it cross the mesh. */
  async sample(): Promise<void> {
    try {
      const { events, count, partial } = await this.client.sample(this.stream);
      // The count falls when a source stops, and a partial one lacks some.
      if (!partial) {
        this.seenCount += Math.max(0, count - (this.accepted ?? count));
        this.accepted = count;
      }
      this.recent = events;
      for (const event of events) this.sampled.set(stringifyJson(event), event);
      for (const text of [...this.sampled.keys()].slice(0, -KEPT)) this.sampled.delete(text);
      this.hints = this.filter === undefined ? [] : diagnose(this.filter, events);
      this.sampleFailure = undefined;
    } catch (error) {
      this.sampleFailure = (error as Error).message;
    }
    this.matchedCount = this.delivered;
    this.changed();
  }

  /** A filter that does not parse leaves the present subscription as it is. */
  async subscribe(text: string): Promise<void> {
    try {
      const filter = parseFilter(text);
      this.unsubscribe();
      await this.sample();
      // Again, so that the counts start at this sample, and a subscription made meanwhile is closed.
      this.unsubscribe();
      const subscription = this.open(text);
      await subscription;
      if (subscription !== this.subscription) return;
      this.filter = filter;
      this.hints = diagnose(filter, this.recent);
    } catch (error) {
      this.refusal = (error as Error).message;
    }
    this.changed();
  }

  unsubscribe(): void {
    // One that failed has been reported by `subscribe`.
    this.subscription?.then((subscription) => subscription.close()).catch(() => {});
    this.subscription = this.filter = this.refusal = this.gap = undefined;
    this.matched = [];
    this.hints = [];
    this.seenCount = this.matchedCount = this.delivered = 0;
    this.changed();
  }

  clear(): void {
    this.sampled.clear();
    this.matched = [];
    this.changed();
  }

  private open(text: string): Promise<Subscription<object>> {
    const take = (event: object): void => {
      if (subscription !== this.subscription) return;
      this.delivered++;
      if (this.matched.push(event) > 2 * KEPT) this.matched = this.matched.slice(-KEPT);
      this.changed();
    };
    const subscription = this.client.subscribe(this.stream, text, take, {
      onGap: ({ reason }) => {
        this.gap = `Events may have been missed (${reason}).`;
      },
    });
    this.subscription = subscription;
    return subscription;
  }
}
