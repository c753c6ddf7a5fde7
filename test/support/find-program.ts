import { spawnSync } from 'node:child_process';
import { accessSync, constants } from 'node:fs';
import { delimiter, join } from 'node:path';

/** Each is also the name of its Debian package. */
export type Program = 'nats-server' | 'chromium' | 'python3';

/** A Python counts only if it has the libraries of the examples. */
const PYTHON_IMPORTS = 'import websockets, cbor2, paho.mqtt';
const PYTHON_PACKAGES = 'python3-websockets python3-cbor2 python3-paho-mqtt';

/** The program's path. Debian puts nats-server in /usr/sbin, which is not on most users' PATH. */
export function findProgram(program: Program): string | undefined {
  const directories = [...(process.env.PATH ?? '').split(delimiter).filter(Boolean), '/usr/sbin'];
  const paths = directories.map((directory) => join(directory, program)).filter(isExecutable);
  return paths.find((path) => program !== 'python3' || spawnSync(path, ['-c', PYTHON_IMPORTS]).status === 0);
}

export function installHint(program: Program): string {
  return `needs ${program}: apt-get install ${program === 'python3' ? PYTHON_PACKAGES : program}`;
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}
