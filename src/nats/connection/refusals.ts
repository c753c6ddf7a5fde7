/** Puts into words why a NATS server will not have us. `server` is a phrase such as "NATS at ADDRESS". */

import { ErrorCode } from 'nats';

export interface Refusal {
  readonly reason: string;
  /** It may end with no change of anyone's settings. */
  readonly passing?: boolean;
}

/** Nothing if the error of a dial says no more than that the server is absent. */
export function refusalOf(
  server: string,
  error: { code?: string; message: string } | undefined,
): Refusal | undefined {
  const code = error?.code ?? '';
  const limit = limitReached(server, error?.message ?? '');
  if (limit !== undefined) return { reason: limit, passing: true };
  if (/AUTHORIZATION|AUTHENTICATION_EXPIRED|ACCOUNT_EXPIRED|BAD_CREDS|BAD_AUTH/.test(code)) {
    return {
      reason: `${server} refused the credentials: check the token, user and password, creds file or nkey`,
    };
  }
  if (code === ErrorCode.ServerOptionNotAvailable) return { reason: `${server} does not offer TLS` };
  if (/ALERT.*(CERTIFICATE|UNKNOWN_CA)/.test(code)) {
    return { reason: `TLS with ${server} failed: it wants a client certificate that it trusts` };
  }
  if (/TLS|SSL|CERT|SIGNATURE/.test(code)) return { reason: `TLS with ${server} failed: ${error?.message}` };
  return undefined;
}

/** Names the setting, if the text of a server's error is about a limit of its own or of the account. */
export function limitReached(server: string, text: string): string | undefined {
  const what = /maximum (?:account active )?(connections|subscriptions) exceeded/i
    .exec(text)?.[1]
    .toLowerCase();
  return what && `${server} allows no more ${what}: max_${what} is reached`;
}
