/** A schedule is plain data. Any list of steps can be run: a step whose broker or client is absent does nothing. */

/** The least and greatest x, then the same for y. */
export type Box = [number, number, number, number];

export type ClientKind =
  | 'library'
  /** Says no `hello`. Its subscriptions end with its connection, and it sends nothing again. */
  | 'bare'
  /** Says `hello` and sends unanswered publishes again, but subscribes anew on each connection. */
  | 'hello'
  /** Also resumes its subscriptions from their cursors. */
  | 'resuming';

export type JournalFault = 'outage' | 'freeze' | 'delayWrites' | 'loseWrites' | 'loseAcknowledgements';
export type Damage = 'neighbours' | 'parent' | 'children' | 'summary' | 'version';

/** How a host's clocks are wrong: the time of day in ms, the start of elapsed time, and the rate of both. */
export interface Clocks {
  skew?: number;
  elapsed?: number;
  drift?: number;
}

/** A broker's number stands for its address, so it names each process that runs there in turn. */
export type Fault =
  | ({
      do: 'start';
      broker: number;
      position: [number, number];
      journal?: true;
      zone?: string;
      /** It takes the id of the last process at its address. */
      sameId?: true;
      noJoin?: true;
    } & Clocks)
  /** After `vanish`, nothing is heard from the address, not even a refusal. */
  | { do: 'crash' | 'vanish' | 'drain' | 'dropLinks'; broker: number }
  | { do: 'pause'; broker: number; ms: number }
  /** It reports a full event loop, and so refers its clients. This excuses nothing. */
  | { do: 'overload'; broker: number; ms: number }
  | { do: 'partition'; brokers: number[]; clients: number[]; ms: number }
  | { do: 'block'; broker: number; to: number; ms: number }
  | { do: 'corrupt'; broker: number; damage: Damage }
  | { do: 'setClock'; broker: number; skew: number }
  | { do: 'journal'; fault: JournalFault; broker?: number; ms: number }
  | { do: 'trimJournal'; keep: number }
  | { do: 'wipeJournal' }
  /** The operator declares every vanished broker gone. */
  | { do: 'forget' }
  | { do: 'wait' };

export type Action = { client: number } & (
  | ({ do: 'connect'; kind: ClientKind; broker: number; confined?: Box; tokenMs?: number } & Clocks)
  | { do: 'disconnect' }
  | { do: 'stall'; ms: number }
  | { do: 'setClientClock'; skew: number }
  /** With `agoMs`, it starts that far in the past. */
  | { do: 'subscribe'; id: number; stream: string; box: Box; agoMs?: number }
  | { do: 'track'; id: number; box: Box; margin?: number }
  | { do: 'refilter'; id: number; box: Box }
  | { do: 'publish'; stream: string; x: number; y: number; count?: number; padding?: number }
  | { do: 'put'; key: string; x: number; y: number; ttl?: number }
  | { do: 'delete'; key: string }
  | { do: 'query'; box?: Box }
);

/** `at` is in milliseconds from the start. */
export type Step = { at: number } & (Fault | Action);

export interface Schedule {
  /** Seeds the network's delays and the ids. */
  seed: number;
  limits: {
    summaryBoxes?: number;
    shortcuts?: number;
    publishRate?: number;
    pendingBytes?: number;
    linkBytes?: number;
    stepDeliveries?: number;
    turn?: number;
    checkpoint?: number;
    checkpointBytes?: number;
    bytesPerSecond?: number;
  };
  steps: Step[];
}

export const VISIT_STREAM = 'visits';
/** Keyed events go on this stream. Plain ones go on either. */
export const KEYED_STREAM = 'v';
export const PLAIN_STREAM = 'e';

export const REPLAY_WINDOW = 15_000;
export const SOURCE_MEMORY = 90_000;

export const addressOf = (broker: number) => `ws://b${broker}`;

export function describeSchedule({ seed, limits, steps }: Schedule): string {
  const pairs = (fields: object) =>
    Object.entries(fields)
      .filter(([, value]) => value !== undefined)
      .map(([name, value]) => (value === true ? name : `${name}=${value}`));
  const lines = steps.map(({ at, do: what, ...fields }) =>
    [`${(at / 1000).toFixed(3).padStart(8)} s `, what, ...pairs(fields)].join(' '),
  );
  return [[`seed ${seed}`, ...pairs(limits)].join(' '), ...lines].join('\n');
}
