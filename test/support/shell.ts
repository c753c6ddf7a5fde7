import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';

/** One bash, as in a terminal: variables and background jobs last from one `run` to the next. */
export function openShell(folder: string) {
  const env = Object.entries(process.env).filter(([name]) => !/^RANGECAST_|_proxy$/i.test(name));
  const bash = spawn('bash', [], { cwd: folder, env: Object.fromEntries(env), detached: true });
  const closed = once(bash, 'close');
  const statuses = createInterface(bash.stdout)[Symbol.asyncIterator]();
  // It leads a process group of its own. So its jobs end with its input, even if the test runner is killed.
  bash.stdin.write("trap 'kill -KILL 0' EXIT; trap 'failed=1' ERR\n");
  let runs = 0;

  return {
    /** `failed` says whether any of the commands did. */
    async run(commands: string) {
      const [out, err] = [`.${++runs}.out`, `.${runs}.err`];
      bash.stdin.write(`failed=0; {\n${commands}\n} < /dev/null > ${out} 2> ${err}; echo $failed\n`);
      const { value } = await statuses.next();
      const read = (name: string) => readFileSync(join(folder, name), 'utf8');
      return { failed: value !== '0', stdout: read(out), stderr: read(err) };
    },
    async close() {
      if (bash.exitCode === null && bash.signalCode === null) process.kill(-bash.pid, 'SIGKILL');
      await closed;
    },
  };
}
