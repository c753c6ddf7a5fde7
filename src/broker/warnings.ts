import { didYouMean } from '../core/spelling.js';
import type { Id, Warning } from '../protocol/messages.js';
import type { Fields } from './wire/fields.js';

/** The fields of each op, beside `op` and `id`. */
export const FIELDS_BY_OP: ReadonlyMap<string, readonly string[]> = new Map(
  Object.entries({
    sub: 'stream filter track margin group cursor since more resumable resume conflate fields aggregate share until',
    unsub: 'stream',
    pub: 'stream events radius key ttl first after order merge',
    del: 'stream keys first filter',
    query: 'stream filter limit after count nearest skyline fields aggregate get keys',
    sample: 'stream',
    streams: '',
    hello: 'token publisher movable compact',
    auth: 'token publisher',
    fence: 'stream name filter to detect dwell idle margin ignore meta lift scope confine',
    unfence: 'stream name scope',
    fences: 'stream limit after',
  }).map(([op, names]) => [op, names.split(' ').filter(Boolean)]),
);

/** Unknown fields that one answer names. */
const MAX_UNKNOWN = 5;
/** Requests whose warnings wait for their answer. Past this, further ones get none. */
const MAX_PENDING = 1024;

/** What is legal about one connection's requests but probably not meant, until their answers carry it. */
export class PendingWarnings {
  private byId: Map<Id, Warning[]> | undefined;

  add(id: Id, warnings: readonly Warning[]): void {
    if (warnings.length === 0) return;
    this.byId ??= new Map();
    if (this.byId.size < MAX_PENDING)
      this.byId.set(id, [...(this.byId.get(id) ?? []), ...warnings].slice(-2 * MAX_UNKNOWN));
  }

  take(id: Id): Warning[] | undefined {
    const warnings = this.byId?.get(id);
    if (warnings !== undefined) this.byId?.delete(id);
    return warnings;
  }
}

export function unknownFields(op: string, fields: Fields): Warning[] {
  const known = FIELDS_BY_OP.get(op) ?? [];
  const warnings: Warning[] = [];
  for (const name in fields) {
    if (name === 'op' || name === 'id' || known.includes(name) || warnings.length === MAX_UNKNOWN) continue;
    const start = name.slice(0, 40);
    warnings.push({
      code: 'unknown_field',
      message: `"${op}" has no field ${JSON.stringify(start)}, so it is ignored.${didYouMean(start, ['id', ...known])}`,
    });
  }
  return warnings;
}
