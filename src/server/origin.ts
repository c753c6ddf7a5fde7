/** Which web pages may use a broker. A browser lets any page open a WebSocket or send a POST anywhere. */

import type { IncomingHttpHeaders } from 'node:http';
import { isAddress, isLoopback, tryUrl } from './address.js';

export interface OriginSettings {
  /** Origins as browsers write them, or `*`. */
  origins: readonly string[];
  host: string;
  advertise?: string;
  /** Clients need no token. */
  open: boolean;
}

export class OriginPolicy {
  private readonly local: boolean;
  private readonly names: Set<string | undefined>;

  constructor(private readonly settings: OriginSettings) {
    const urls = [...settings.origins, settings.advertise ?? ''].flatMap((text) => tryUrl(text) ?? []);
    this.names = new Set([settings.host.toLowerCase(), ...urls.map((url) => url.hostname)]);
    this.local = isLoopback(settings.host);
  }

  /** Why the request is refused, or undefined if it may go on. */
  refusalReason({ origin, host }: IncomingHttpHeaders): string | undefined {
    const { origins, open } = this.settings;
    if (origins.includes('*')) return undefined;
    // DNS rebinding points a foreign name at this broker, which makes a foreign page its "own".
    // Such a page has no token, so only an open broker must check the Host header.
    const trustedHost =
      !open || host === undefined || this.isOwnName(tryUrl(`http://${host}`)?.hostname ?? '');
    if (origin === undefined) {
      // A page's GET to its own origin has no Origin header.
      if (trustedHost || !this.local) return undefined;
      return `This broker does not go by the name ${quote(host)}. Add it with --advertise or --origin.`;
    }
    if (origins.includes(origin)) return undefined;
    const page = tryUrl(origin);
    if (page !== undefined && this.local && isLocalName(page.hostname)) return undefined;
    if (page !== undefined && trustedHost && page.host === tryUrl(`${page.protocol}//${host}`)?.host) {
      return undefined;
    }
    return `Pages from ${quote(origin)} may not use this broker. Allow them with --origin.`;
  }

  private isOwnName(name: string): boolean {
    return isAddress(name) || isLocalName(name) || this.names.has(name);
  }
}

/** Browsers resolve every name below `localhost` to loopback by themselves. */
function isLocalName(name: string): boolean {
  return isLoopback(name) || name.endsWith('.localhost');
}

function quote(text = ''): string {
  return JSON.stringify(text.slice(0, 200));
}
