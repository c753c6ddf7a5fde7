/** The limits that every kind of journal shares, so that settings can move between them. */

const MiB = 1024 * 1024;
/** Beyond this much waiting to be stored, the journal is not writable. */
const BACKLOG_BYTES = 64 * MiB;
/** Counted for each waiting write on top of its bytes, so that tiny ones are bounded too. */
export const WRITE_OVERHEAD_BYTES = 256;
export const DEFAULT_RETENTION_MS = 24 * 3_600_000;
/** NATS refuses a shorter `max_age`. */
const MIN_RETENTION_MS = 100;
/** NATS takes nanoseconds, which must fit in 63 bits. */
const MAX_RETENTION_MS = 9e12;
/** Room for two of the largest records on NATS. */
const MIN_SIZE_LIMIT = 2 * MiB;

/** Why a journal with so many bytes waiting is not writable; empty if it is. */
export function backlogReason(bytes: number): string {
  return bytes > BACKLOG_BYTES ? 'too much is waiting to be stored' : '';
}

export function checkJournalSettings(settings: {
  name?: string;
  retentionMs?: number;
  maxBytes?: number;
}): void {
  const { name, retentionMs, maxBytes } = settings;
  if (name !== undefined && !/^[\w-]{1,64}$/.test(name))
    throw new Error("The journal's name must be 1 to 64 letters, digits, hyphens or underscores");
  if (retentionMs !== undefined && !(retentionMs >= MIN_RETENTION_MS && retentionMs < MAX_RETENTION_MS))
    throw new Error(`The journal's retention must be from ${MIN_RETENTION_MS} ms to 285 years`);
  if (maxBytes !== undefined && !(Number.isSafeInteger(maxBytes) && maxBytes >= MIN_SIZE_LIMIT))
    throw new Error("The journal's size limit must be a whole number of bytes, 2 MiB or more");
}
