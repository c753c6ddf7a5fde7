/** Stable codes. A broker sends all but the last two, which the client library raises by itself. */
export type ErrorCode =
  | 'bad_frame'
  | 'bad_message'
  | 'unknown_op'
  | 'bad_filter'
  | 'bad_event'
  | 'bad_key'
  | 'bad_query'
  | 'bad_cursor'
  | 'too_large'
  | 'too_deep'
  | 'too_many'
  | 'rate_limited'
  | 'store_full'
  | 'memory_full'
  | 'slow_consumer'
  | 'unauthorized'
  | 'token_expired'
  | 'forbidden'
  | 'not_ready'
  | 'draining'
  | 'unavailable'
  | 'journal_unavailable'
  | 'internal'
  | 'connect_failed'
  | 'closed';

/** A refusal or failure with a stable code and a sentence that names the cause. */
export class RangecastError extends Error {
  override readonly name = 'RangecastError';

  constructor(
    readonly code: ErrorCode,
    message: string,
  ) {
    super(message);
  }
}

/** WebSocket close statuses. The close reason is the error code. */
export const CLOSE_STATUS = {
  draining: 1001,
  internal: 1011,
  not_ready: 1013,
  unauthorized: 4401,
  token_expired: 4401,
  slow_consumer: 4408,
  too_many: 4429,
} as const satisfies Partial<Record<ErrorCode, number>>;

export type CloseReason = keyof typeof CLOSE_STATUS;

export function closeReasonOf({ code }: RangecastError): CloseReason {
  return code in CLOSE_STATUS ? (code as CloseReason) : 'unauthorized';
}
