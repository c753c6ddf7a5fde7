/** What a journal's files hold, read without regard to manifests. */

import { statesOf } from '../../src/store/copies.js';
import { unpackValue } from '../../src/store/packed-value.js';
import { decodeEntries, parseFileName } from '../../src/store/value-file.js';

/** Every state of every key, in pairs of a file's name and its bytes. */
export function valuesIn(files) {
  return [...files]
    .filter(([name]) => !parseFileName(name).manifest)
    .flatMap(([, bytes]) => decodeEntries(bytes))
    .flatMap((entry) => {
      if (Array.isArray(entry))
        return entry.map((value) => ({ stream: value[0], key: value[1], ...unpackValue(value, 0) }));
      const { keys, stateAt } = statesOf(entry, 0);
      return keys.map((key, row) => ({ stream: entry.stream, key, ...stateAt(row) }));
    });
}

/** By key, the newest state. */
export async function storedValues(journal, stream: string) {
  const { files } = await journal.listFiles();
  const read = await Promise.all(files.map(async (file) => [file.name, await journal.readFile(file)]));
  const states = valuesIn(read).filter((state) => state.stream === stream);
  return new Map(states.sort((a, b) => a.version - b.version).map((state) => [state.key, state]));
}
