/** A clock that moves only in `advance`. */
export function manualClock() {
  let now = 0;
  const timers = new Set<{ at: number; task: () => void }>();
  const after = (ms, task) => {
    const timer = { at: now + ms, task };
    timers.add(timer);
    return () => void timers.delete(timer);
  };
  return {
    timers,
    now: () => now,
    wall: () => now,
    after,
    soon: (task) => void after(0, task),
    /** Lets time pass with no timer running, as in a frozen process. */
    freeze(ms) {
      now += ms;
    },
    advance(ms = 0) {
      const end = now + ms;
      for (;;) {
        const [next] = [...timers].sort((a, b) => a.at - b.at);
        if (next === undefined || next.at > end) break;
        timers.delete(next);
        now = Math.max(now, next.at);
        next.task();
      }
      now = end;
    },
  };
}
