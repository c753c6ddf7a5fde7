/** `rangecast status`: prints each broker's answer to `GET /status`. */

import { Command } from 'commander';
import { type ConnectionFlags, withAdvice, withConnectionFlags } from './connection.js';
import { callBroker } from './http.js';
import { printResults, say } from './output.js';

const EXAMPLES = `
It prints one line for each broker in --url. Where brokers check tokens, it needs one with --monitor.

Examples:
  rangecast status
  rangecast status --url ws://127.0.0.1:7400,ws://127.0.0.1:7401 | jq .counters
  rangecast status | jq '.clients.worst[]'`;

export function statusCommand(): Command {
  const command = new Command('status')
    .description("print a broker's neighbours, counters and slowest clients")
    .addHelpText('after', EXAMPLES);
  return withConnectionFlags(command).action(async (flags: ConnectionFlags) => {
    const answers = await Promise.allSettled(
      flags.url.map((url) => callBroker(url, 'GET', 'status', 'counters', flags)),
    );
    await printResults(answers.flatMap((answer) => (answer.status === 'fulfilled' ? [answer.value] : [])));
    const failures = answers.flatMap((answer) =>
      answer.status === 'rejected' ? [withAdvice(answer.reason, flags)] : [],
    );
    const last = failures.pop();
    for (const failure of failures) say(failure.message);
    if (last) throw last;
  });
}
