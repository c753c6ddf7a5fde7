import type { Clock, Random } from '../../src/core/clock.js';
import type { FileListing, Journal, JournalEntry, JournalFile, JournalState } from '../../src/log/journal.js';
import { JournalStore } from './journal-store.js';
import type { Host } from './network.js';

/** After this long without an answer a read fails, and a write is sent again. */
export const JOURNAL_TIMEOUT_MS = 2000;
const RETRY_MS = 250;

/** What is wrong between the journal and one host, or all. */
interface Trouble {
  readonly kind: 'outage' | 'freeze' | 'late' | 'lose writes' | 'lose acknowledgements';
  readonly host: Host | undefined;
}

/**
 * A journal on the virtual clock, with a handle for each broker. Each fault is for one host or for all, and
 * lasts for `ms` or until `heal`. Partitions of the network do not touch it.
 */
export class MemoryJournal {
  readonly store: JournalStore;
  readonly handles = new Set<Handle>();
  private troubles: Trouble[] = [];
  private held: (() => void)[] = [];

  constructor(
    readonly clock: Clock,
    private readonly random: Random,
  ) {
    this.store = new JournalStore(clock);
  }

  handle(host: Host): Journal {
    const handle = new Handle(this, host);
    this.store.open();
    this.handles.add(handle);
    return handle;
  }

  /** As a closed port: brokers know at once. Reads fail, and writes wait in the broker. */
  outage(ms = Infinity, host?: Host): void {
    this.begin('outage', ms, host);
  }

  /** As SIGSTOP: brokers know only when a request times out. What they sent lands afterwards. */
  freeze(ms = Infinity, host?: Host): void {
    this.begin('freeze', ms, host);
  }

  /** Writes sent meanwhile land only afterwards, even if their broker has died by then. Reads work. */
  delayWrites(ms = Infinity, host?: Host): void {
    this.begin('late', ms, host);
  }

  /** Writes sent meanwhile never land. A broker that lives sends them again. */
  loseWrites(ms = Infinity, host?: Host): void {
    this.begin('lose writes', ms, host);
  }

  /** Writes sent meanwhile land, but their broker does not hear so, and sends them again. */
  loseAcknowledgements(ms = Infinity, host?: Host): void {
    this.begin('lose acknowledgements', ms, host);
  }

  /** Ends every fault. */
  heal(): void {
    this.troubles = [];
    this.release();
  }

  /** Retention: drops the oldest records, all but `keep`. */
  trim(keep = 0): void {
    this.store.trim(keep);
  }

  /** Loses all records and values, and takes a new id. */
  wipe(): void {
    this.store.wipe();
  }

  suffers(host: Host, kind: Trouble['kind']): boolean {
    return this.troubles.some((trouble) => trouble.kind === kind && (trouble.host ?? host) === host);
  }

  delay(): number {
    return 0.5 + this.random() * 4;
  }

  /** Takes a request to the store. It is on the network, so it outlives its sender. */
  carry(host: Host, isWrite: boolean, arrive: () => void): void {
    if (isWrite && this.suffers(host, 'lose writes')) return;
    const attempt = () => {
      if (this.suffers(host, 'freeze') || (isWrite && this.suffers(host, 'late'))) this.held.push(attempt);
      else if (!this.suffers(host, 'outage')) arrive();
    };
    this.clock.after(this.delay(), attempt);
  }

  private begin(kind: Trouble['kind'], ms: number, host: Host | undefined): void {
    const trouble = { kind, host };
    this.troubles.push(trouble);
    if (ms === Infinity) return;
    this.clock.after(ms, () => {
      this.troubles = this.troubles.filter((other) => other !== trouble);
      this.release();
    });
  }

  private release(): void {
    for (const attempt of this.held.splice(0)) attempt();
  }
}

/** One broker's connection. Its promises settle on the host's clock, so never after a crash. */
class Handle implements Journal {
  readonly unwritableReason = 'the simulated journal does not answer';
  readonly fileCapacity = Infinity;
  private readonly listeners: ((note: string) => void)[] = [];
  /** Entries that wait to be stored, by source. Only one request of a source is under way at a time. */
  private readonly queues = new Map<string, { entry: JournalEntry; stored: () => void }[]>();
  /** Writes that have timed out and have not been confirmed since. */
  private overdue = 0;

  constructor(
    private readonly journal: MemoryJournal,
    private readonly host: Host,
  ) {}

  get writable(): boolean {
    return this.overdue === 0 && !this.journal.suffers(this.host, 'outage');
  }

  inspect(): Promise<JournalState> {
    return this.ask((store) => store.state);
  }

  append(stream: string, source: string, entry: JournalEntry): Promise<void> {
    const queue = this.queues.get(source) ?? [];
    const flush = () => {
      const round = [...queue];
      let landed = false;
      const apply = (store: JournalStore) => {
        if (!landed) for (const { entry } of round) store.append(stream, source, entry);
        landed = true;
      };
      this.write(apply, () => {
        for (const { stored } of queue.splice(0, round.length)) stored();
        if (queue.length > 0) flush();
      });
    };
    this.queues.set(source, queue);
    return new Promise((stored) => {
      if (queue.push({ entry: { ...entry, bytes: Buffer.from(entry.bytes) }, stored }) === 1) flush();
    });
  }

  read(stream: string, source: string, after: number, since: number, maxBytes: number) {
    return this.ask((store) => store.read(stream, source, after, since, maxBytes));
  }

  head(stream: string, source: string): Promise<number | undefined> {
    return this.ask((store) => store.head(stream, source));
  }

  sources(stream: string, since: number, after: number): Promise<string[]> {
    return this.ask((store) => store.sources(stream, since, after));
  }

  putFile(name: string, bytes: Uint8Array): Promise<void> {
    const copy = Buffer.from(bytes);
    return new Promise((done) => this.write(({ files }) => files.set(name, copy), done));
  }

  listFiles(): Promise<FileListing> {
    return this.ask(({ files }) => ({ files: [...files.keys()].map((name) => ({ name, parts: 1 })) }));
  }

  readFile({ name }: JournalFile): Promise<Uint8Array | undefined> {
    return this.ask(({ files }) => files.get(name));
  }

  /** A few at a time, so that a crash can leave some. */
  async deleteFiles(list: readonly JournalFile[]): Promise<void> {
    for (let at = 0; at < list.length; at += 3)
      await this.ask(({ files }) => list.slice(at, at + 3).map(({ name }) => files.delete(name)));
  }

  announce(note: string): void {
    const { journal } = this;
    journal.carry(this.host, false, () => {
      for (const other of journal.handles) {
        if (other === this || journal.suffers(other.host, 'outage')) continue;
        other.host.clock.after(journal.delay(), () => {
          for (const listener of other.listeners) listener(note);
        });
      }
    });
  }

  onAnnounce(listener: (note: string) => void): void {
    this.listeners.push(listener);
  }

  private ask<T>(look: (store: JournalStore) => T): Promise<T> {
    const { journal, host } = this;
    return new Promise((resolve, reject) => {
      const down = journal.suffers(host, 'outage');
      const cancel = host.clock.after(down ? 1 : JOURNAL_TIMEOUT_MS, () =>
        reject(new Error(this.unwritableReason)),
      );
      if (down) return;
      journal.carry(host, false, () => {
        const answer = look(journal.store);
        host.clock.after(journal.delay(), () => {
          cancel();
          resolve(answer);
        });
      });
    });
  }

  /** Sends until it is confirmed, so `apply` may run several times. */
  private write(apply: (store: JournalStore) => void, done: () => void): void {
    const { journal, host } = this;
    let [late, confirmed, cancel] = [false, false, () => {}];
    const confirm = () => {
      if (confirmed) return;
      confirmed = true;
      if (late) this.overdue--;
      cancel();
      done();
    };
    const send = () => {
      const down = journal.suffers(host, 'outage');
      cancel = host.clock.after(down ? RETRY_MS : JOURNAL_TIMEOUT_MS, () => {
        if (!late) this.overdue++;
        late = true;
        send();
      });
      if (down) return;
      journal.carry(host, true, () => {
        apply(journal.store);
        if (!journal.suffers(host, 'lose acknowledgements')) host.clock.after(journal.delay(), confirm);
      });
    };
    send();
  }
}
