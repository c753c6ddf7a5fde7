/** Host names, IP addresses and brokers' URLs: what kind each is, and its one spelling. */

import { BlockList, isIP, type Socket } from 'node:net';

/** Where brokers link to each other, below a broker's URL. */
export const MESH_PATH = '/mesh';

const loopback = new BlockList();
loopback.addSubnet('127.0.0.0', 8);
loopback.addAddress('::1', 'ipv6');

const wildcard = new BlockList();
wildcard.addAddress('0.0.0.0');
wildcard.addAddress('::', 'ipv6');

/** A URL writes an IPv6 address in brackets, and a socket takes it without. */
export function unbracket(host: string): string {
  return host.replace(/^\[(.*)\]$/, '$1');
}

export function isAddress(host: string): boolean {
  return isIP(unbracket(host)) !== 0;
}

export function isLoopback(host: string): boolean {
  return host.toLowerCase() === 'localhost' || listed(loopback, host);
}

export function isWildcard(host: string): boolean {
  return listed(wildcard, host);
}

function listed(list: BlockList, host: string): boolean {
  const address = unbracket(host);
  const family = isIP(address);
  return family !== 0 && list.check(address, family === 4 ? 'ipv4' : 'ipv6');
}

export function tryUrl(text: string): URL | undefined {
  return URL.canParse(text) ? new URL(text) : undefined;
}

export function hostAndPort(host: string, port: number): string {
  return `${isIP(host) === 6 ? `[${host}]` : host}:${port}`;
}

/** The one spelling of a broker's URL, or undefined if the text is not one. */
export function brokerUrl(text: string): string | undefined {
  const url = tryUrl(text.replace(/^http/i, 'ws'));
  if (url === undefined || (url.protocol !== 'ws:' && url.protocol !== 'wss:')) return undefined;
  if (url.username || url.password || url.search || url.hash) return undefined;
  return url.href.replace(/\/+$/, '');
}

/** The other end of a socket, as `host:port`. A closed one may have none. */
export function remoteOf({ remoteAddress, remotePort = 0 }: Socket): string | undefined {
  return remoteAddress && hostAndPort(remoteAddress, remotePort);
}
