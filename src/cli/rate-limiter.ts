import { setTimeout as sleep } from 'node:timers/promises';

/** Enough to make up for a late timer, and too little for a burst after a pause in the input. */
const CATCH_UP_MS = 50;

/** Call the result before each event, and await what it returns, to send `rate` of them a second. */
export function rateLimiter(rate: number): () => Promise<void> | undefined {
  let next: number | undefined;
  return () => {
    const now = performance.now();
    const due = Math.max(next ?? now, now - CATCH_UP_MS);
    next = due + 1000 / rate;
    return due > now ? sleep(due - now) : undefined;
  };
}
