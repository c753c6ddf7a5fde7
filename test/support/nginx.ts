import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { vi } from 'vitest';
import { findProgram } from './find-program.js';

const TEMPORARY = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];

/** Starts a real nginx on a free loopback port. `site` gives the contents of its `http` block. */
export async function startNginx(site: (listen: string) => string) {
  const directory = mkdtempSync(join(tmpdir(), 'rangecast-nginx-'));
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  const paths = TEMPORARY.map((name) => `${name}_temp_path ${name};`).join(' ');
  const config = `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
    http { access_log off; ${paths} ${site(`127.0.0.1:${port}`)} }`;
  writeFileSync(join(directory, 'nginx.conf'), config);
  const child = spawn(findProgram('nginx'), ['-p', directory, '-c', 'nginx.conf', '-e', 'stderr']);
  let log = '';
  child.stderr.on('data', (chunk) => {
    log += chunk;
  });
  const close = () => {
    process.off('exit', close);
    child.kill('SIGKILL');
    rmSync(directory, { recursive: true, force: true });
  };
  process.on('exit', close);
  const listens = () =>
    new Promise((resolve) => {
      const socket = connect(port, '127.0.0.1', () => resolve(socket.destroy())).on('error', () =>
        resolve(false),
      );
    });
  await vi.waitUntil(() => child.exitCode !== null || listens(), { timeout: 30_000, interval: 10 });
  if (child.exitCode !== null) throw new Error(`nginx did not start:\n${log}`);
  return { port, close };
}
