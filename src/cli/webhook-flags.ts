/** The flags that make `rangecast sub` post its events. */

import { readFileSync } from 'node:fs';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { wrongUsage } from './arguments.js';
import { say } from './output.js';
import type { WebhookOptions } from './webhook.js';

export interface WebhookFlags {
  webhook?: URL;
  webhookSecretFile?: string;
}

export type WebhookTarget = Pick<WebhookOptions, 'url' | 'secret'>;

const SECRET_VARIABLE = 'RANGECAST_WEBHOOK_SECRET';

export function withWebhookFlags(command: Command): Command {
  return command
    .addOption(
      new Option('--webhook <URL>', 'post the events there instead of printing them')
        .argParser(httpUrl)
        .conflicts('track'),
    )
    .option(
      '--webhook-secret-file <FILE>',
      `sign the posts with this secret, or else with ${SECRET_VARIABLE}`,
    );
}

export function webhookOf(command: Command, flags: WebhookFlags): WebhookTarget | undefined {
  const { webhook: url, webhookSecretFile: path } = flags;
  if (url === undefined) {
    if (path !== undefined) wrongUsage(command, '--webhook-secret-file needs --webhook');
    return undefined;
  }
  const secret = (path === undefined ? process.env[SECRET_VARIABLE] : readSecret(command, path))?.trim();
  if (secret === '') wrongUsage(command, `the secret in ${path ?? SECRET_VARIABLE} is empty`);
  if (secret === undefined)
    say(`warning: posts are not signed. Pass --webhook-secret-file, or set ${SECRET_VARIABLE}.`);
  return { url, secret };
}

function readSecret(command: Command, path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    return wrongUsage(command, `cannot read the secret from ${path}: ${(error as Error).message}`);
  }
}

function httpUrl(text: string): URL {
  if (URL.canParse(text) && /^https?:\/\//i.test(text)) return new URL(text);
  throw new InvalidArgumentError('Expected a URL that starts with http:// or https://.');
}
