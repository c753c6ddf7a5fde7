import { describe, expect, it } from 'vitest';
import { gatherSettings } from '../../../src/server/gather-settings.js';
import { readWorkerCount, usableCpus } from '../../../src/server/workers/count.js';

describe('the number of workers', () => {
  it('comes from a flag or a variable, and is 1 without either', () => {
    const count = (flags, environment) =>
      readWorkerCount(gatherSettings(flags, environment).workers, () => 6);
    expect(count({}, {})).toBe(1);
    expect(count({}, { RANGECAST_WORKERS: 'auto' })).toBe(6);
    expect(count({ workers: '64' }, { RANGECAST_WORKERS: 'auto' })).toBe(64);
  });

  it('stays within the limit on a larger machine', () => {
    expect(readWorkerCount('auto', () => 192)).toBe(64);
  });

  it.each(['0', '65', '-1', '1.5', '', 'many', '0x2', true, null, [2]])('cannot be %j', (given) => {
    expect(() => readWorkerCount(given)).toThrow('"workers" must be auto, or a whole number from 1 to 64.');
  });
});

describe('the usable CPUs of eight', () => {
  const cpus = (files) => usableCpus(8, (path) => files[path]);
  const version2 = (path) => ({
    '/proc/self/cgroup': `0::${path}\n`,
    '/proc/self/mountinfo':
      '22 1 8:1 / / rw - ext4 /dev/sda1 rw\n30 22 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n',
  });

  it('are all of them without cgroups', () => {
    expect(cpus({})).toBe(8);
  });

  it.each([
    ['max 100000\n', 8],
    ['300000 100000\n', 3],
    ['250000 100000\n', 2],
    ['50000 100000\n', 1],
    ['1600000 100000\n', 8],
  ])("follow a container's cpu.max of %j", (quota, expected) => {
    expect(cpus({ ...version2('/'), '/sys/fs/cgroup/cpu.max': quota })).toBe(expected);
  });

  it('follow the lowest quota above a service', () => {
    expect(
      cpus({
        ...version2('/system.slice/rangecast.service'),
        '/sys/fs/cgroup/system.slice/cpu.max': '200000 100000\n',
        '/sys/fs/cgroup/system.slice/rangecast.service/cpu.max': '400000 100000\n',
        '/sys/fs/cgroup/user.slice/cpu.max': '100000 100000\n',
      }),
    ).toBe(2);
  });

  it.each([
    ['-1\n', 8],
    ['200000\n', 4],
  ])("follow a version 1 quota of %j, where only the container's part is mounted", (quota, expected) => {
    expect(
      cpus({
        '/proc/self/cgroup': '5:cpuset:/other\n4:cpu,cpuacct:/docker/f00d\n',
        '/proc/self/mountinfo':
          '41 35 0:31 /docker/f00d /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct\n',
        '/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us': quota,
        '/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us': '50000\n',
      }),
    ).toBe(expected);
  });
});
