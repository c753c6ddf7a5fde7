// Installs the locked dependencies unless they are there, so that `npm start` works on a fresh clone.
import { execSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';

const read = (path) => JSON.parse(readFileSync(path, 'utf8'));
const isInstalled = ([path, { version, optional }]) =>
  path === '' ||
  optional ||
  (existsSync(`${path}/package.json`) && read(`${path}/package.json`).version === version);

if (!Object.entries(read('package-lock.json').packages).every(isInstalled)) {
  console.error('Installing dependencies…');
  // Standard output is kept for results. No dependency needs its install script.
  execSync('npm install --no-save --include=dev --ignore-scripts --no-audit --no-fund', { stdio: [0, 2, 2] });
}
