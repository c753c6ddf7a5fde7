import type { Logger } from '../../core/logger.js';

const PERIOD_MS = 10_000;
const LINES_PER_PERIOD = 20;

/**
 * A fault may recur for every message, so each kind of line is written only so often. The next one that
 * is written says how many were `suppressed`.
 */
export function sparingLog(log: Logger): Logger {
  // Messages are fixed texts, so this stays small.
  const kinds = new Map<string, { since: number; written: number; suppressed: number }>();
  const sparing =
    (level: keyof Logger) =>
    (fields: object, message: string): void => {
      const now = performance.now();
      const kind = kinds.get(message) ?? { since: now, written: 0, suppressed: 0 };
      kinds.set(message, kind);
      if (now - kind.since > PERIOD_MS) Object.assign(kind, { since: now, written: 0 });
      if (kind.written === LINES_PER_PERIOD) {
        kind.suppressed++;
        return;
      }
      log[level](kind.suppressed > 0 ? { ...fields, suppressed: kind.suppressed } : fields, message);
      kind.written++;
      kind.suppressed = 0;
    };
  return { debug: sparing('debug'), info: sparing('info'), warn: sparing('warn'), error: sparing('error') };
}
