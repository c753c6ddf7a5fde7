import type { Filter } from '../filter/box.js';

export type Action = 'publish' | 'subscribe';

/** What a connection may do. Queries and samples count as `subscribe`, deletions as `publish`. */
export interface Grant {
  /** Milliseconds since 1970. */
  readonly expires?: number;
  /** Who holds it: the token's `sub`. */
  readonly holder?: string;
  /** May read status, metrics and the dashboard's data. */
  readonly monitor: boolean;
  allows(action: Action, stream: string): boolean;
  /** The holder neither sees nor writes an event outside this. */
  confinement(action: Action, stream: string): Filter | undefined;
}

/** Rejects with `unauthorized` or `token_expired`. */
export type Authenticate = (token: string) => Promise<Grant>;

/** For a broker that asks for no credentials. */
export const OPEN_GRANT: Grant = { monitor: true, allows: () => true, confinement: () => undefined };
