/** Time as the state machines see it. Sockets supply the real one, the simulator a virtual one. */
export interface Clock {
  /** Elapsed milliseconds, from a start that differs between processes. It never steps. */
  now(): number;
  /** The time of day, in milliseconds since 1970. It may be wrong, and may step either way. */
  wall(): number;
  /** Runs a task once after a delay, and returns a function that cancels it. */
  after(ms: number, task: () => void): () => void;
  /** Runs a task once the input at hand has been read. Whatever is sent until then shares a frame. */
  soon(task: () => void): void;
}

/** Uniform in [0, 1). */
export type Random = () => number;

const ID_ALPHABET = 'abcdefghijklmnopqrstuvwxyz0123456789';

/** Lower-case letters and digits, safe in a subject, a label or a URL. */
export function randomId(random: Random, length = 12): string {
  return Array.from({ length }, () => ID_ALPHABET[Math.floor(random() * ID_ALPHABET.length)]).join('');
}

/** For a hash function. */
export function randomSeed(random: Random): number {
  return Math.floor(random() * 2 ** 30);
}

const { timeOrigin } = performance;

export const systemClock: Clock = {
  now: () => timeOrigin + performance.now(),
  wall: () => Date.now(),
  after(ms, task) {
    const timer = setTimeout(task, ms);
    return () => clearTimeout(timer);
  },
  // Browsers have no setImmediate, and they throttle timers in background tabs.
  soon:
    typeof setImmediate === 'function' ? (task) => void setImmediate(task) : (task) => queueMicrotask(task),
};

/** Add this to an elapsed time to get the time of day. It changes when the time of day is stepped. */
export function wallOffset(clock: Clock): number {
  return clock.wall() - clock.now();
}

/** Returns a function that runs `task` once, soon, however often it is called before then. */
export function coalesced(clock: Pick<Clock, 'soon'>, task: () => void): () => void {
  let scheduled = false;
  const run = (): void => {
    scheduled = false;
    task();
  };
  return () => {
    if (scheduled) return;
    scheduled = true;
    clock.soon(run);
  };
}

/**
 * Exponential back-off: `first` for attempt 0, doubling up to `longest`. With `random`, it is somewhere in
 * the upper half of that, so that those who failed together do not all try again together.
 */
export function backoff(attempt: number, first: number, longest: number, random?: Random): number {
  const delay = Math.min(first * 2 ** attempt, longest);
  return random === undefined ? delay : (delay * (1 + random())) / 2;
}
