import { accessSync, constants } from 'node:fs';
import { delimiter, join } from 'node:path';

/** Each is also the name of its Debian package. */
export type Program = 'nats-server' | 'chromium';

/** The program's path. Debian puts nats-server in /usr/sbin, which is not on most users' PATH. */
export function findProgram(program: Program): string | undefined {
  const directories = [...(process.env.PATH ?? '').split(delimiter).filter(Boolean), '/usr/sbin'];
  return directories.map((directory) => join(directory, program)).find(isExecutable);
}

export function installHint(program: Program): string {
  return `needs ${program}: apt-get install ${program}`;
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}
