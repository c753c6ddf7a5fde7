import { EVERY_STREAM } from '../log/source-info.js';
import type { ListedStream } from '../protocol/messages.js';
import type { ResultRow } from '../query/partial-result.js';
import { visibleScope } from './fence-fields.js';
import { type Grant, isInternal } from './grant.js';
import type { Services } from './services.js';

/**
 * The streams that a grant may read, by name. A confined one is told only of its own fences, and of no count of values.
 * @param counts The result of a `streams` query.
 */
export function listStreams(
  { directory, fences }: Pick<Services, 'directory' | 'fences'>,
  grant: Grant,
  counts: readonly ResultRow[],
): ListedStream[] {
  const values = new Map(counts.map(({ key, rank }) => [key, rank?.[0] ?? 0]));
  const { sets } = fences.directory;
  const fenced = [...sets.values()].filter(({ count }) => count > 0).map(({ stream }) => stream);
  return [...new Set([...values.keys(), ...fenced, ...directory.streams])]
    .filter((name) => !isInternal(name) && name !== EVERY_STREAM && grant.allows('subscribe', name))
    .sort()
    .map((name) => {
      const set = sets.get(name);
      if (grant.confinement('subscribe', name) === undefined)
        return { name, values: values.get(name) ?? 0, fences: set?.count ?? 0 };
      const scope = visibleScope(grant, name);
      let own = 0;
      for (const fence of set?.byId.values() ?? []) if (!fence.removed && fence.scope === scope) own++;
      return { name, fences: own };
    });
}
