/** Which web pages may use a broker. A browser lets any page open a WebSocket or send a POST anywhere. */

import type { IncomingHttpHeaders } from 'node:http';
import { pageCookie } from '../protocol/page-cookie.js';
import { isAddress, isLoopback, tryUrl } from './address.js';

/** What nginx sends for an `upstream` block. A rebound name has a domain, and the broker's port. */
const UPSTREAM_NAME = /^[\w-]+$/;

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
  /** The origin of the advertised address. */
  private readonly advertised: string | undefined;

  constructor(private readonly settings: OriginSettings) {
    const urls = [...settings.origins, settings.advertise ?? ''].flatMap((text) => tryUrl(text) ?? []);
    this.names = new Set([settings.host.toLowerCase(), ...urls.map((url) => url.hostname)]);
    this.local = isLoopback(settings.host);
    this.advertised = tryUrl(settings.advertise?.replace(/^ws/, 'http') ?? '')?.origin;
  }

  /** Why the request is refused, or undefined if it may go on. */
  refusalReason(headers: IncomingHttpHeaders): string | undefined {
    const { origin, host } = headers;
    const { origins } = this.settings;
    if (origins.includes('*')) return undefined;
    if (origin === undefined) {
      // A page's GET to its own origin has no Origin header.
      if (!this.local || this.trusts(host) || UPSTREAM_NAME.test(host ?? '')) return undefined;
      return `This broker does not go by the name ${quote(host)}. Add it with --advertise or --origin.`;
    }
    if (origins.includes(origin) || this.isOwnPage(origin, headers)) return undefined;
    return `Pages from ${quote(origin)} may not use this broker. Allow them with --origin.`;
  }

  /** A proxy may have replaced the Host header, so there are other ways to tell. */
  private isOwnPage(origin: string, headers: IncomingHttpHeaders): boolean {
    const page = tryUrl(origin);
    if (page === undefined) return false;
    if (page.origin === this.advertised || (this.local && isLocalName(page.hostname))) return true;
    const { host, cookie = '' } = headers;
    const forwarded = headers['x-forwarded-host']?.toString().split(',')[0].trim();
    const isPageHost = (name: string | undefined): boolean =>
      name !== undefined && this.trusts(name) && page.host === tryUrl(`${page.protocol}//${name}`)?.host;
    if (isPageHost(host) || isPageHost(forwarded)) return true;
    // These show only that the page and the request have one host, which is also so after DNS rebinding.
    if (!this.trusts(page.host)) return false;
    return headers['sec-fetch-site'] === 'same-origin' || cookie.split(/; */).includes(pageCookie(origin));
  }

  /**
   * DNS rebinding points a foreign name at this broker, which makes a foreign page its "own".
   * Such a page has no token, so only an open broker must check the Host header.
   */
  private trusts(host: string | undefined): boolean {
    if (!this.settings.open || host === undefined) return true;
    return this.isOwnName(tryUrl(`http://${host}`)?.hostname ?? '');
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
