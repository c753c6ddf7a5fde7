import type { IncomingMessage } from 'node:http';

/**
 * The path is as sent, still percent-encoded: `URL` would resolve a stream named `..` away. A proxy that puts `/`
 * in place of the prefix `/live` makes `//status` of `/live/status`, so a second slash at the start is dropped.
 */
export function targetOf({ url = '/' }: IncomingMessage): { path: string; query: URLSearchParams } {
  const mark = url.includes('?') ? url.indexOf('?') : url.length;
  return { path: url.slice(url.startsWith('//') ? 1 : 0, mark), query: new URLSearchParams(url.slice(mark)) };
}

export function tokenOf(request: IncomingMessage): string | undefined {
  const bearer = /^Bearer +(\S+)$/i.exec(request.headers.authorization ?? '');
  return bearer?.[1] ?? (targetOf(request).query.get('token') || undefined);
}
