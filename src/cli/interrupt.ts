const GRACE_MS = 10_000;

/** Resolves at the first Ctrl-C, SIGTERM or hang-up, so that a command can finish what it has begun. */
export function interrupted(): Promise<void> {
  return new Promise((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
      process.on(signal, () => {
        resolve();
        // A reader that has stopped reading must not make the command unstoppable.
        setTimeout(() => process.exit(1), GRACE_MS).unref();
      });
    }
  });
}
