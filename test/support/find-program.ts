import { spawnSync } from 'node:child_process';
import { accessSync, constants } from 'node:fs';
import { delimiter, join } from 'node:path';

export type Program = 'nats-server' | 'chromium' | 'nginx' | 'python3' | 'curl';

/** The Debian packages that are not named after their program. */
const PACKAGES: Partial<Record<Program, string>> = {
  nginx: 'nginx-light',
  python3: 'python3-websockets python3-cbor2 python3-paho-mqtt',
};
/** A Python counts only if it has the libraries of the examples. */
const PYTHON_IMPORTS = 'import websockets, cbor2, paho.mqtt';

/** The program's path. Debian puts nats-server and nginx in /usr/sbin, which is not on most users' PATH. */
export function findProgram(program: Program): string | undefined {
  const directories = [...(process.env.PATH ?? '').split(delimiter).filter(Boolean), '/usr/sbin'];
  const paths = directories.map((directory) => join(directory, program)).filter(isExecutable);
  return paths.find((path) => program !== 'python3' || spawnSync(path, ['-c', PYTHON_IMPORTS]).status === 0);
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
