import { silentLogger } from '../../core/logger.js';
import type { Journal } from '../../log/journal.js';
import { NatsClient, type NatsTimers } from '../connection/nats-client.js';
import type { JournalOptions } from '../types.js';
import { Announcements } from './announcements.js';
import { JournalEntries } from './entries.js';
import { JournalFiles } from './files.js';
import { SingleValueMessages } from './single-values.js';
import { JournalStorage } from './storage.js';

/**
 * Opens a journal in NATS JetStream, creating its streams if need be. While NATS is down it resolves to a
 * journal that is not writable yet. It rejects if the server refuses the credentials or has no JetStream,
 * or if the journal belongs to another mesh.
 */
export async function openJournal(
  options: JournalOptions,
  timers?: Partial<NatsTimers>,
): Promise<Journal & { close(): Promise<void> }> {
  const log = options.log ?? silentLogger;
  const nats = new NatsClient(options.url, options, 'rangecast journal', log, timers);
  const storage = new JournalStorage(nats, options, options.mesh, log);
  try {
    await storage.open();
  } catch (error) {
    await nats.close();
    throw error;
  }
  const entries = new JournalEntries(storage);
  const files = new JournalFiles(storage);
  const singleValues = new SingleValueMessages(storage);
  const announcements = new Announcements(nats, `${storage.prefix}.notes`);
  return {
    get writable() {
      return storage.unwritableReason === '';
    },
    get unwritableReason() {
      return storage.unwritableReason;
    },
    append: (stream, source, entry) => entries.append(stream, source, entry),
    read: (...request) => storage.readOnce(() => entries.read(...request)),
    head: (...request) => storage.readOnce(() => entries.head(...request)),
    sources: (...request) => storage.readOnce(() => entries.sources(...request)),
    inspect: () => storage.inspect(),
    get fileCapacity() {
      return storage.valueSpace.capacity;
    },
    putFile: (name, bytes) => files.put(name, bytes),
    listFiles: () =>
      storage.readOnce(async () => {
        // In this order: single values are deleted only after the files that replace them are stored.
        const found = await singleValues.exist();
        return { files: await files.list(), singleValues: found ? singleValues : undefined };
      }),
    readFile: (file) => storage.readOnce(() => files.read(file)),
    deleteFiles: (list) => storage.readOnce(() => files.delete(list)),
    announce: (note) => announcements.send(note),
    onAnnounce: (listener) => announcements.listen(listener),
    close: () => nats.close(),
  };
}
