/** The reference tables in `docs/` say what the code does, and every link leads somewhere. */

import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { serveCommand } from '../../src/cli/serve.js';
import { FILTER_LIMITS } from '../../src/filter/limits.js';
import { INPUT_LIMITS } from '../../src/input/reading.js';
import { MAX_SOURCES } from '../../src/log/source-directory.js';
import { MAX_FRAME_BYTES } from '../../src/overlay/codec.js';
import { MAX_DIGITS } from '../../src/protocol/values.js';
import { MAX_JWKS_BYTES } from '../../src/server/provider-keys.js';
import { parseDuration, parseSize } from '../../src/server/quantities.js';
import { ALL_LIMITS, ALL_TIMERS } from '../../src/server/settings.js';
import { codeIn, docRows, docText } from '../support/docs.js';
import { deadLinks } from '../support/links.js';
import { ROOT } from '../support/processes.js';
import { http, serve } from './harness.js';

const fixed = (prefix: string, limits: object) =>
  Object.fromEntries(Object.entries(limits).map(([name, value]) => [`${prefix}.${name}`, value]));

const defaults = (heading: string, parse: (text: string) => number) =>
  Object.fromEntries(docRows('settings.md', heading).map(([name, value]) => [codeIn(name)[0], parse(value)]));

describe('settings.md', () => {
  it('has every limit with its default', () => {
    expect(defaults('Limits', (text) => parseSize(text.replaceAll(',', '')))).toEqual({
      ...ALL_LIMITS,
      ...fixed('filter', FILTER_LIMITS),
      ...fixed('input', INPUT_LIMITS),
      ...fixed('mesh', { sources: MAX_SOURCES, frameBytes: MAX_FRAME_BYTES }),
      ...fixed('jwks', { bytes: MAX_JWKS_BYTES }),
      ...fixed('event', { digits: MAX_DIGITS }),
    });
  });

  it('has every timer with its default', () => {
    expect(defaults('Timers', (text) => parseDuration(text, 'ms'))).toEqual(ALL_TIMERS);
  });

  it('has every flag', () => {
    const documented = docRows('settings.md', 'Settings').flatMap(([flags]) => codeIn(flags));
    const flags = serveCommand().options.map(({ flags }) => flags.replace(/[<>]/g, ''));
    expect(documented.sort()).toEqual(flags.sort());
  });
});

describe('operations.md', () => {
  it('lists the metrics that a broker serves, and alerts on no others', async () => {
    const { text } = await http(await serve(), '/metrics');
    const served = Array.from(text.matchAll(/^# TYPE (\S+)/gm), ([, name]) => name);
    const listed = docRows('operations.md', 'Metrics').flatMap(([names]) => codeIn(names));
    expect(listed.sort()).toEqual(served.sort());
    const alerts = docText('operations.md', 'What to alert on').match(/\b(rangecast|nodejs)_\w+/g);
    expect(served).toEqual(expect.arrayContaining(alerts));
  });
});

describe('links', () => {
  it('lead to files and headings that exist', () => {
    expect(deadLinks(ROOT)).toEqual([]);
  });

  it('are found dead in tables, images and anchors, but not in code', () => {
    const root = mkdtempSync(join(tmpdir(), 'rangecast-'));
    onTestFinished(() => rmSync(root, { recursive: true }));
    const page = [
      "# The journal's `id`",
      '[a](#the-journals-id) [b](README.md#gone) ![c](gone.png) [d](..) `[e](code.md)` [f](https://example.com)',
      '| Page |\n| - |\n| [g](gone.md) |',
      '```sh\n# gone\n```',
    ];
    writeFileSync(join(root, 'README.md'), page.join('\n\n'));
    expect(deadLinks(root)).toEqual(
      ['README.md#gone', 'gone.png', '..', 'gone.md'].map((link) => `README.md: ${link}`),
    );
  });
});
