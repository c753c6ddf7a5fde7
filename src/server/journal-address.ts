/** Tells a folder from a NATS address in `--journal`. NATS needs no scheme or port, so a bare word is a host. */

import { isAbsolute } from 'node:path';

/** A scheme that has lost its colon or a slash, or slashes that have lost their scheme. */
const BROKEN_SCHEME = /^\s*((nats|tls)(:\/(?!\/)|\/\/)|:?\/\/)/i;

/** No host's name starts with a dot or a slash, though a token before it may. */
export function isFolder(address: string): boolean {
  return (/^\.(?![^/\\]*@)/.test(address) || isAbsolute(address)) && !isMistypedUrl(address);
}

/** The NATS client reads these as it can, which is seldom as they were meant. */
export function isMistypedUrl(address: string): boolean {
  return BROKEN_SCHEME.test(address) || (address.includes('://') && !/^\s*(nats|tls):\/\/|,/i.test(address));
}

/** It is taken for a NATS host, though nothing in it says that it is no folder. */
export function mayMeanFolder(address: string): boolean {
  return !isFolder(address) && !/[:,@]|^[\d.]+$|^localhost$/.test(address);
}
