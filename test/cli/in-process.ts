import { vi } from 'vitest';
import { jsonLines } from '../support/processes.js';

/** Runs a command in this process, which saves starting one, and resolves with all that it printed. */
export async function printedBy(command, args: string[]) {
  let stdout = '';
  const spies = [
    vi.spyOn(process.stderr, 'write').mockReturnValue(true),
    vi.spyOn(process.stdout, 'write').mockImplementation((text, done) => {
      stdout += text;
      done();
      return true;
    }),
  ];
  try {
    await command().exitOverride().parseAsync(args, { from: 'user' });
  } finally {
    for (const spy of spies) spy.mockRestore();
  }
  return stdout;
}

export async function runInProcess(command, args: string[]) {
  return jsonLines(await printedBy(command, args));
}
