import { accessSync, constants } from 'node:fs';
import { delimiter, join } from 'node:path';

export type Program = 'nats-server' | 'chromium' | 'nginx';

/** The Debian packages that are not named after their program. */
const PACKAGES: Partial<Record<Program, string>> = { nginx: 'nginx-light' };

/** The program's path. Debian puts nats-server and nginx in /usr/sbin, which is not on most users' PATH. */
export function findProgram(program: Program): string | undefined {
  const directories = [...(process.env.PATH ?? '').split(delimiter).filter(Boolean), '/usr/sbin'];
  return directories.map((directory) => join(directory, program)).find(isExecutable);
}

export function installHint(program: Program): string {
  return `needs ${program}: apt-get install ${PACKAGES[program] ?? program}`;
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}
