/** The setting `workers`: how many brokers `rangecast serve` runs. */

import { readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { posix } from 'node:path';
import { SettingsError } from '../validation.js';

export const MAX_WORKERS = 64;

/** A file's text, or undefined if it cannot be read. */
type FileReader = (path: string) => string | undefined;

/** @throws SettingsError unless it is `auto` or a whole number within the limit. */
export function readWorkerCount(given: unknown = 1, cpus: () => number = usableCpus): number {
  if (given === 'auto') return Math.min(cpus(), MAX_WORKERS);
  const count = typeof given === 'string' && /^\d+$/.test(given) ? Number(given) : given;
  if (typeof count === 'number' && Number.isInteger(count) && count >= 1 && count <= MAX_WORKERS)
    return count;
  throw new SettingsError(`"workers" must be auto, or a whole number from 1 to ${MAX_WORKERS}.`);
}

/**
 * The CPUs that this process may be scheduled on, within its cgroup's quota, which Node 20 ignores. A
 * fraction is dropped: a cgroup that passes its quota is paused as a whole.
 */
export function usableCpus(scheduled = availableParallelism(), read: FileReader = readIfPresent): number {
  const quotas = cpuCgroups(read).map((directory) => quotaOf(directory, read));
  return Math.max(1, Math.floor(Math.min(scheduled, ...quotas)));
}

/** The directories of the process's cgroup and of those above it, since the quota of each applies. */
function cpuCgroups(read: FileReader): string[] {
  const lines = (path: string): string[] => read(path)?.split('\n') ?? [];
  const memberships = lines('/proc/self/cgroup').map((line) => line.split(':'));
  return lines('/proc/self/mountinfo').flatMap((line) => {
    const [mount, filesystem = ''] = line.split(' - ');
    const [, , , root, mountPoint] = mount.split(' ');
    const [type, , options = ''] = filesystem.split(' ');
    // Version 2 has one hierarchy, which is listed without a controller.
    const controller = type === 'cgroup2' ? '' : 'cpu';
    if (type !== 'cgroup2' && !(type === 'cgroup' && options.split(',').includes(controller))) return [];
    const own = memberships.find(([, controllers]) => controllers?.split(',').includes(controller));
    if (own === undefined) return [];
    // A container often has only its own part of the hierarchy mounted.
    const below = posix.relative(root, own.slice(2).join(':'));
    const steps = below === '' || below.startsWith('..') ? [] : below.split('/');
    return [mountPoint, ...steps.map((_, i) => posix.join(mountPoint, ...steps.slice(0, i + 1)))];
  });
}

/** In CPUs. No quota is written as `max` in version 2, and as -1 in version 1. */
function quotaOf(directory: string, read: FileReader): number {
  const [quota, period] = read(`${directory}/cpu.max`)?.split(' ') ?? [
    read(`${directory}/cpu.cfs_quota_us`),
    read(`${directory}/cpu.cfs_period_us`),
  ];
  const cpus = Number(quota) / Number(period);
  return cpus > 0 ? cpus : Number.POSITIVE_INFINITY;
}

function readIfPresent(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return undefined;
  }
}
