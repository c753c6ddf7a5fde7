import type { JournalMark } from '../protocol/messages.js';
import type { JournalStatus } from '../protocol/status.js';
import type { FailureDetector } from './failure-detector.js';
import type { Journal, JournalState, LogContext } from './journal.js';
import type { SourceDirectory } from './source-directory.js';
import { EVERY_STREAM, type SourceInfo } from './source-info.js';

/** A cursor's mark is this many inspections old, so gossip has brought every source that has a record before it. */
const MARK_LAG = 8;
/** Heartbeats with a note from an unknown era that show another mesh. Fewer may come from a split that is not yet noticed. */
const FOREIGN_NOTES = 7;
const MAX_NOTE_LENGTH = 300;
/** Starts the name under which the journal notes that a source existed, whose events it may not have. */
const TRACE_PREFIX = 'trace-';

/** In replay windows: a source's last trace is at most this much older than its last event. */
export const TRACE_LAG = 2;

export function isTrace(name: string): boolean {
  return name.startsWith(TRACE_PREFIX);
}

/** The source that one of the journal's names stands for. */
export function tracedSource(name: string): string {
  return isTrace(name) ? name.slice(TRACE_PREFIX.length) : name;
}

/**
 * Inspects the journal once in each heartbeat. It notices when the journal has lost its contents or is shared with
 * another mesh, and gives out the marks by which readers later prove that the journal has all that they are owed.
 */
export class JournalMonitor {
  /** The journal has been inspected once, with or without success. */
  tried = false;
  private state: JournalState | undefined;
  /** Oldest first. They stand still while brokers are out of reach, whose sources the directory lacks. */
  private marks: JournalMark[] = [];
  private markedAt = 0;
  private nextInspection = 0;
  /** When the inspection that is under way began. */
  private inspectingSince: number | undefined;
  private delay = 0;
  private losses = 0;
  private foreign = { url: '', notes: 0, at: 0 };
  /** When each source's trace is due again. A source leaves when it is no longer live. */
  private readonly traced = new Map<SourceInfo, number>();

  constructor(
    private readonly context: LogContext,
    private readonly journal: Journal,
    private readonly directory: SourceDirectory,
    private readonly detector: Pick<FailureDetector, 'incomplete'>,
    /** Called when stored entries or values have been lost. */
    private readonly emptied: () => void,
  ) {
    journal.onAnnounce((note) => this.hear(note));
  }

  /** A record that is older than any stored from now on. */
  get latestMark(): JournalMark | undefined {
    return this.state && [this.state.id, this.state.last];
  }

  /** The directory has every source that has a record up to here, unless it ended long ago. */
  get cursorMark(): JournalMark | undefined {
    return this.marks[0];
  }

  get status(): JournalStatus {
    const { writable, unwritableReason } = this.journal;
    const { url, notes } = this.foreign;
    const sharedWith = notes >= FOREIGN_NOTES ? url : undefined;
    const { state, context } = this;
    const now = context.clock.now();
    return {
      writable,
      reason: writable ? undefined : unwritableReason,
      losses: this.losses,
      sharedWith,
      delay: Math.round(Math.max(this.delay, now - (this.inspectingSince ?? now))),
      records: state && state.last + 1 - state.first,
      keptSince: state?.keptSince,
    };
  }

  /** Leaves a trace of a source that may have no journal, so that readers learn of it when the mesh has forgotten it. */
  notice(info: SourceInfo): void {
    if (info.journal !== undefined || info.stream === EVERY_STREAM || this.traced.has(info)) return;
    this.trace(info);
  }

  tick(): void {
    const { clock, timers, stateChanged } = this.context;
    if (clock.now() - this.foreign.at > FOREIGN_NOTES * timers.heartbeat) this.foreign.notes = 0;
    if (clock.now() < this.nextInspection) return;
    this.nextInspection = Number.POSITIVE_INFINITY;
    for (const [info, due] of this.traced) {
      if (due > clock.now()) continue;
      if (this.directory.isLive(info)) this.trace(info);
      else this.traced.delete(info);
    }
    const began = clock.now();
    this.inspectingSince = began;
    const finish = (): void => {
      this.tried = true;
      this.inspectingSince = undefined;
      this.delay = clock.now() - began;
      this.nextInspection = clock.now() + timers.heartbeat;
      stateChanged.notify();
    };
    this.journal
      .inspect()
      .then((state) => this.update(state))
      .then(finish, finish);
  }

  /** It is renewed while the source lives, since a reader that starts from a time finds no older records. */
  private trace(info: SourceInfo): void {
    const { clock, timers } = this.context;
    this.traced.set(info, clock.now() + timers.replayWindow);
    const entry = { from: 0, to: 0, time: clock.wall(), bytes: new Uint8Array() };
    this.journal.append(info.stream, TRACE_PREFIX + info.id, entry).catch(() => {});
  }

  private update(state: JournalState): void {
    const { clock, timers, log, mesh } = this.context;
    const before = this.state;
    this.state = state;
    if (before !== undefined && (before.id !== state.id || before.last > state.last)) {
      log.error(
        { was: before.id, now: state.id },
        'the journal has lost events or values; storing current values again',
      );
      this.losses++;
      this.marks = [];
      clock.soon(this.emptied);
    }
    // A mark from before the directory's memory would bring back sources that cursors no longer list.
    const stale = this.marks.length === 0 || clock.now() - this.markedAt > timers.sourceMemory / 2;
    if (stale || !this.detector.incomplete) {
      this.marks = [...(stale ? [] : this.marks.slice(1 - MARK_LAG)), [state.id, state.last]];
      this.markedAt = clock.now();
    }
    const leads = mesh.joined && this.directory.synced && this.directory.leads;
    if (leads) this.journal.announce(`${this.directory.currentEra()} ${mesh.self.url}`);
  }

  private hear(note: string): void {
    const { clock, log, mesh, timers } = this.context;
    const [era, url = ''] = note.slice(0, MAX_NOTE_LENGTH).split(' ');
    // The other side of a split is the same mesh.
    if (!mesh.joined || this.directory.get(era) !== undefined || this.detector.incomplete) return;
    // Several brokers may lead at once.
    if (this.foreign.notes > 0 && clock.now() - this.foreign.at < timers.heartbeat * 0.9) return;
    this.foreign = { url, notes: this.foreign.notes + 1, at: clock.now() };
    if (this.foreign.notes === FOREIGN_NOTES)
      log.error(
        { url },
        'another live mesh uses this journal; join the two, or give one another --journal-name',
      );
  }
}
