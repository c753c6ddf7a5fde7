import { expect, test } from 'vitest';
import { delCommand } from '../../src/cli/del.js';
import { demoCommand } from '../../src/cli/demo.js';
import { exportCommand } from '../../src/cli/export.js';
import { fenceCommand } from '../../src/cli/fence.js';
import { fencesCommand } from '../../src/cli/fences.js';
import { forgetCommand } from '../../src/cli/forget.js';
import { importCommand } from '../../src/cli/import.js';
import { pubCommand } from '../../src/cli/pub.js';
import { queryCommand } from '../../src/cli/query.js';
import { statusCommand } from '../../src/cli/status.js';
import { streamsCommand } from '../../src/cli/streams.js';
import { subCommand } from '../../src/cli/sub.js';
import { tokenCommand } from '../../src/cli/token.js';
import { unfenceCommand } from '../../src/cli/unfence.js';
import { codeIn, docRows } from '../support/docs.js';

const flagsIn = (page: string, heading: string) =>
  docRows(page, heading).map(([usage]) => codeIn(usage)[0].split(' ')[0]);

const connection = flagsIn('commands.md', 'Reaching a broker');
const shaping = flagsIn('commands.md', 'Shaping results');

test.each([
  ['pub', pubCommand, [...connection, ...flagsIn('files.md', 'Flags')]],
  ['sub', subCommand, [...connection, ...shaping]],
  ['query', queryCommand, [...connection, ...shaping]],
  ['del', delCommand, connection],
  ['fence', fenceCommand, connection],
  ['fences', fencesCommand, connection],
  ['unfence', unfenceCommand, connection],
  ['streams', streamsCommand, connection],
  ['export', exportCommand, connection],
  ['import', importCommand, connection],
  ['status', statusCommand, connection.filter((flag) => flag !== '--reconnect')],
  ['forget', forgetCommand, connection.filter((flag) => flag !== '--reconnect')],
  ['token', tokenCommand, []],
  ['demo', demoCommand, []],
])('the docs list exactly the flags of %s', (name, command, shared) => {
  const flags = command().options.map(({ long }) => long);
  expect([...flagsIn('commands.md', name), ...shared].sort()).toEqual(flags.sort());
});
