import { createRequire } from 'node:module';

/** The version in `package.json`. A program that bundles the broker may not have that file. */
export function packageVersion(): string {
  try {
    return createRequire(import.meta.url)('../../package.json').version;
  } catch {
    return 'unknown';
  }
}
