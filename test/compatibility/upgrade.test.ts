/** The steps that docs/operations.md gives for upgrading a mesh, with brokers that run the released commit. */

import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { compile } from '../support/compile.js';
import { startNatsServer } from '../support/nats-server.js';
import { BrokerProcess, jsonLines, ROOT, runCli, stopProcesses } from '../support/processes.js';
import { describeWith } from '../support/programs.js';

const RELEASED = '06d38f0';
const VANS = Array.from({ length: 300 }, (_, i) => ({ id: `van-${1000 + i}`, lon: i / 10 }));
const hasHistory = spawnSync('git', ['cat-file', '-e', RELEASED], { cwd: ROOT }).status === 0;

async function startMesh(flags: string[], options = {}) {
  const first = await BrokerProcess.start(flags, options);
  return [first, await BrokerProcess.start([...flags, '--join', first.url], options)];
}

async function run(broker: BrokerProcess, args: string[], input = '') {
  const { status, stdout, stderr } = await runCli([...args, '--url', broker.url], { input });
  expect(status, stderr).toBe(0);
  return stdout;
}

describe.skipIf(!hasHistory)(`a mesh of ${RELEASED}`, () => {
  let folder: string;
  let main: string;

  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), 'rangecast-released-'));
    const input = execFileSync('git', ['archive', RELEASED, 'src', 'package.json', 'tsconfig.json'], {
      cwd: ROOT,
      maxBuffer: 2 ** 26,
    });
    execFileSync('tar', ['-x', '-C', folder], { input });
    main = await compile(folder);
  });
  afterEach(stopProcesses);
  afterAll(() => rmSync(folder, { recursive: true }));

  async function releasedMesh(flags: string[]) {
    const brokers = await startMesh(flags, { main });
    await run(brokers[0], ['pub', 'fleet', '--key', 'id'], JSON.stringify(VANS));
    return brokers;
  }

  it('does not link to a new broker, and its values are copied to a new mesh by two commands', async () => {
    const old = await releasedMesh([]);
    const stranger = await BrokerProcess.start(['--join', old[0].url], { ready: false });
    await stranger.process.waitFor('stderr', /version 1 of the mesh protocol, and this one version 2/);
    const fresh = await startMesh([]);
    await run(fresh[0], ['pub', 'fleet', '--key', 'id'], await run(old[1], ['query', 'fleet']));
    expect(jsonLines(await run(fresh[1], ['query', 'fleet']))).toEqual(VANS);
  }, 90_000);

  describeWith('nats-server')('with a journal', () => {
    it('is stopped, and new brokers have its values', async () => {
      const server = await startNatsServer();
      onTestFinished(() => server.close());
      const flags = ['--journal', server.url];
      const old = await releasedMesh(flags);
      await Promise.all(old.map((broker) => broker.stop()));
      const fresh = await startMesh(flags);
      expect(jsonLines(await run(fresh[1], ['query', 'fleet']))).toEqual(VANS);
    }, 90_000);
  });
});
