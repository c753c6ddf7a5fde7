/** A process that appends to a journal without end. It prints each change of state, and each `to` that is stored. */

import { openFolderJournal } from '../../src/folder/journal.js';

const { source, size, ...options } = JSON.parse(process.argv[2]);
const journal = await openFolderJournal(options);
let reason = '';
function report() {
  if (journal.unwritableReason !== reason) console.log(journal.unwritableReason || 'writable');
  reason = journal.unwritableReason;
}
setInterval(report, 10);
for (let to = 1; ; to++) {
  await journal.append('s', source, { from: to - 1, to, time: to, bytes: Buffer.alloc(size, to) });
  report();
  console.log(to);
}
