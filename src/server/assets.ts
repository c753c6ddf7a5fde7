/** The files that a broker serves to browsers. None holds any data, so they need no token. */

import { readFile } from 'node:fs/promises';
import type { ServerResponse } from 'node:http';
import { reply } from './reply.js';

const SCRIPT = 'text/javascript; charset=utf-8';

export interface Asset {
  /** Below `src/`. */
  entry: string;
  /** Below `dist/assets/`. */
  file: string;
  type: string;
}

/** By path. */
export const ASSETS = new Map<string, Asset>([
  ['/', { entry: 'dashboard/index.html', file: 'index.html', type: 'text/html; charset=utf-8' }],
  [
    '/dashboard.css',
    { entry: 'dashboard/style.css', file: 'dashboard.css', type: 'text/css; charset=utf-8' },
  ],
  ['/dashboard.js', { entry: 'dashboard/main.ts', file: 'dashboard.js', type: SCRIPT }],
  ['/icon.svg', { entry: 'dashboard/icon.svg', file: 'icon.svg', type: 'image/svg+xml' }],
  ['/client.js', { entry: 'client/browser.ts', file: 'client.js', type: SCRIPT }],
]);

export const BUILT_ASSETS = new URL('../assets/', import.meta.url);

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ');

const loaded = new Map<Asset, Promise<Uint8Array>>();

export async function serveAsset(asset: Asset, response: ServerResponse): Promise<void> {
  const bytes = loaded.get(asset) ?? load(asset);
  loaded.set(asset, bytes);
  bytes.catch(() => loaded.delete(asset));
  reply(response, 200, asset.type, await bytes, {
    'content-security-policy': POLICY,
    'referrer-policy': 'no-referrer',
    'access-control-allow-origin': '*',
  });
}

/** The package holds them ready made. A checkout that runs from its sources has esbuild to make them. */
async function load(asset: Asset): Promise<Uint8Array> {
  if (!import.meta.url.endsWith('.ts')) return readFile(new URL(asset.file, BUILT_ASSETS));
  const { bundle } = await import('./bundle.js');
  return bundle(asset.entry);
}
