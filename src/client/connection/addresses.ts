import type { Random } from '../../core/clock.js';
import { RangecastError } from '../../protocol/errors.js';
import type { PeerAddresses } from '../../protocol/messages.js';
import { CLIENT_LIMITS } from '../limits.js';

const isSecure = (url: string): boolean => url.startsWith('wss:');
const trimmed = (url: string): string => url.replace(/\/$/, '');
/** A worker's path is the broker's own. Any other is a proxy's. */
export const isProxied = (url: string): boolean =>
  /^wss?:\/\/[^/?]+\/(?!workers\/\d+\/?(\?|$))[^?]/.test(url);

/** Reads addresses as people write them: `ws://`, `wss://`, `http://`, `https://` or a bare `host:port`. */
export function parseUrls(input: string | readonly string[]): string[] {
  const given: readonly unknown[] = Array.isArray(input) ? input : [input];
  return given.map((text) => {
    const url = typeof text === 'string' ? toUrl(text.trim()) : undefined;
    if (url) return url;
    throw new RangecastError(
      'connect_failed',
      `${JSON.stringify(text)} is not a broker's address, such as ws://127.0.0.1:7400.`,
    );
  });
}

function toUrl(text: string): string | undefined {
  try {
    const url = new URL(text.includes('://') ? text.replace(/^http/i, 'ws') : `ws://${text}`);
    url.hash = '';
    if (url.protocol !== 'ws:' && url.protocol !== 'wss:') return undefined;
    // To a proxy, `/live/` and `/live` are different paths.
    return isProxied(url.href) ? url.href : trimmed(url.href);
  } catch {
    return undefined;
  }
}

/** The brokers that the client knows of, and which one to dial. */
export class Addresses {
  current: string;
  /** Newest first. */
  private learnt: string[] = [];
  /** What a broker said last. */
  private latest: PeerAddresses = { urls: [] };
  /** For each address, the value of `failovers` when the client last left it. */
  private readonly leftAt = new Map<string, number>();
  private failovers = 0;

  constructor(
    readonly given: readonly string[],
    private readonly random: Random,
  ) {
    if (given.length === 0) throw new RangecastError('connect_failed', 'No broker address was given.');
    this.current = given.length > 1 ? this.pick(given) : given[0];
  }

  /** A client that was given only TLS addresses must not be redirected to send a token and events in the clear. */
  permits(url: string): boolean {
    return isSecure(url) || !this.given.every(isSecure);
  }

  learn(urls: readonly string[], busy: readonly string[] = []): void {
    this.latest = { urls: urls.map(trimmed), busy: busy.map(trimmed) };
    const given = new Set(this.given.map(trimmed));
    const usable = this.latest.urls.filter((url) => !given.has(url) && this.permits(url));
    const known = [...new Set([...usable, ...this.learnt])];
    this.learnt = known.slice(0, CLIENT_LIMITS.learntUrls);
    for (const url of known.slice(CLIENT_LIMITS.learntUrls)) this.leftAt.delete(url);
  }

  moveTo(url: string): void {
    this.learn([url]);
    this.current = trimmed(url);
  }

  /**
   * Moves to the address given up longest ago. Among equals, busy brokers come later, and last those that the
   * mesh no longer names. Other ties are broken at random, to spread a lost broker's clients. The brokers
   * behind a proxy may be out of the client's reach, so the proxy has its turn after each of them.
   */
  moveOn(): void {
    const all = [...this.given, ...this.learnt];
    if (all.includes(this.current)) this.leftAt.set(this.current, ++this.failovers);
    const lastLeft = (url: string): number => this.leftAt.get(url) ?? 0;
    const due = this.given.some(isProxied) && !this.given.includes(this.current) ? this.given : all;
    const oldest = Math.min(...due.map(lastLeft));
    const choices = due.filter((url) => lastLeft(url) === oldest);
    const { urls, busy } = this.latest;
    const named = choices.filter((url) => urls.includes(url) || this.given.includes(url));
    const withRoom = named.filter((url) => !busy?.includes(trimmed(url)));
    this.current = this.pick(withRoom.length > 0 ? withRoom : named.length > 0 ? named : choices);
  }

  private pick(urls: readonly string[]): string {
    return urls[Math.floor(this.random() * urls.length)];
  }
}
