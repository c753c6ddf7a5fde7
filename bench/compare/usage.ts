/** What another process has used, by the operating system's account, so every server is measured alike. */

import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';

const HAS_PROC = existsSync('/proc/self/schedstat');

const ps = (field: string, pid: number): string =>
  execFileSync('ps', ['-o', `${field}=`, '-p', String(pid)], { encoding: 'utf8' }).trim();

/** All threads, in user and kernel mode. */
export function cpuSeconds(pid: number): number {
  if (!HAS_PROC)
    return ps('time', pid)
      .split(':')
      .reduce((sum, part) => 60 * sum + Number(part), 0);
  return readdirSync(`/proc/${pid}/task`).reduce((sum, task) => sum + threadSeconds(pid, task), 0);
}

/** The thread that runs the event loop. Without Linux's /proc, all threads. */
export function mainThreadSeconds(pid: number): number {
  return HAS_PROC ? threadSeconds(pid, String(pid)) : cpuSeconds(pid);
}

function threadSeconds(pid: number, task: string): number {
  return Number.parseInt(readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8'), 10) / 1e9;
}

/** Without Linux's /proc, the peak is the present size. */
export function residentBytes(pid: number, which: 'now' | 'peak'): number {
  if (!HAS_PROC) return 1024 * Number(ps('rss', pid));
  const line = which === 'peak' ? /VmHWM:\s*(\d+)/ : /VmRSS:\s*(\d+)/;
  return 1024 * Number(line.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]);
}
