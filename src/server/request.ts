import type { IncomingMessage } from 'node:http';

export interface RequestTarget {
  /** As sent, still percent-encoded: `URL` would resolve a stream named `..` away. */
  path: string;
  query: URLSearchParams;
}

export function targetOf({ url = '/' }: IncomingMessage): RequestTarget {
  const mark = url.includes('?') ? url.indexOf('?') : url.length;
  return { path: url.slice(0, mark), query: new URLSearchParams(url.slice(mark)) };
}

export function tokenOf(request: IncomingMessage): string | undefined {
  const bearer = /^Bearer +(\S+)$/i.exec(request.headers.authorization ?? '');
  return bearer?.[1] ?? (targetOf(request).query.get('token') || undefined);
}
