import type { Clock, Random } from '../../src/core/clock.js';
import type { Dial, Wire, WireHandler } from '../../src/overlay/wire.js';

export interface NetworkOptions {
  /** The range of one-way delays in milliseconds, drawn for each frame. */
  delay?: [min: number, max: number];
  /** The speed of each direction of each connection. */
  bytesPerSecond?: number;
}

/** One process and its machine. */
export interface Host {
  readonly name: string;
  /** Its tasks wait while the host is paused, and die when it crashes. */
  readonly clock: Clock;
  /** How far its time of day is ahead of the true time. Changing it steps the clock. */
  wallOffset: number;
  /** Sets where its elapsed time starts, and by what share both of its clocks run fast. Call it before they are read. */
  setClock(elapsed: number, drift: number): void;
  readonly dial: Dial;
  /** The URL may be that of a crashed host. */
  listen(url: string, accept: (wire: Wire) => WireHandler): void;
  unlisten(url: string): void;
  /** As SIGSTOP, then SIGCONT: connections stay open and input waits. */
  pause(ms: number): void;
  /** Connections are reset and dials refused; or, with `silent`, nothing is heard of it again. */
  crash(options?: { silent?: boolean }): void;
  /** The payload of its frames, without any headers. */
  readonly bytesSent: number;
  readonly framesSent: number;
}

export type Barrier = (from: Host, to: Host) => boolean;

/** A slow frame shows activity this often. */
const ACTIVITY_MS = 100;

type Arrival = { at: number; next?: Arrival } & (
  | { kind: 'frame'; bytes: Uint8Array }
  | { kind: 'activity' }
  | { kind: 'task'; task: () => void }
  | { kind: 'accept'; accept: (wire: Wire) => WireHandler }
  | { kind: 'close'; refused: boolean; cause: string }
);

/** What hosts and sockets share. */
class Fabric {
  readonly listeners = new Map<string, { host: Machine; accept?: (wire: Wire) => WireHandler }>();
  /** Each says whether it holds up what one host sends to another. */
  barriers: Barrier[] = [];
  watcher: ((from: Host, to: Host, bytes: number) => void) | undefined;
  /** Deliveries and dials that wait for the network to change. */
  private held = new Set<() => void>();

  constructor(
    readonly clock: Clock,
    private readonly random: Random,
    readonly options: Required<NetworkOptions>,
  ) {}

  delay(): number {
    const [min, max] = this.options.delay;
    return min + this.random() * (max - min);
  }

  passes(from: Host, to: Host): boolean {
    for (const holds of this.barriers) if (holds(from, to)) return false;
    return true;
  }

  hold(retry: () => void): void {
    this.held.add(retry);
  }

  retryHeld(): void {
    const held = this.held;
    this.held = new Set();
    for (const retry of held) this.clock.after(this.delay(), retry);
  }
}

/** One end of a connection, with what is on its way to it. */
class Socket implements Wire {
  buffered = 0;
  handler: WireHandler | undefined;
  remote: Socket | undefined;
  open = true;
  /** Frames sent before the connection opened. */
  private early: Uint8Array[] = [];
  private first: Arrival | undefined;
  private last: Arrival | undefined;
  /** When what has been sent so far will have left. */
  private busyUntil = 0;

  constructor(
    private readonly fabric: Fabric,
    readonly host: Machine,
  ) {
    host.sockets.add(this);
  }

  send(frame: Uint8Array): void {
    if (!this.open) return;
    this.buffered += frame.length;
    this.host.bytesSent += frame.length;
    this.host.framesSent++;
    if (this.remote) this.transmit(frame, this.remote);
    else this.early.push(frame);
  }

  close(): void {
    if (!this.open) return;
    this.shut();
    this.remote?.expectClose(false, 'closed by the other end');
  }

  /** Runs a task a trip back after the other end has had all that has been sent so far, as a ping would. */
  whenTaken(task: () => void): void {
    const answer = () =>
      this.expect({ at: this.fabric.clock.now() + this.fabric.delay(), kind: 'task', task });
    this.remote?.expect({ at: this.fabric.clock.now() + this.fabric.delay(), kind: 'task', task: answer });
  }

  /** Loses what is on its way here, and reports a reset instead. */
  reset(): void {
    this.first = this.last = undefined;
    this.expectClose(false, 'connection reset');
  }

  shut(): void {
    this.open = false;
    this.first = this.last = undefined;
    this.host.sockets.delete(this);
  }

  connect(url: string): void {
    if (!this.open) return;
    const { fabric, host } = this;
    const { host: target, accept } = fabric.listeners.get(url) ?? {};
    if (target && (target.dark || !fabric.passes(host, target) || !fabric.passes(target, host))) {
      fabric.hold(() => this.connect(url));
    } else if (!target || !accept) {
      this.expectClose(true, 'connection refused');
    } else {
      const remote = new Socket(fabric, target);
      remote.remote = this;
      this.remote = remote;
      remote.expect({ at: fabric.clock.now() + fabric.delay() + fabric.delay(), kind: 'accept', accept });
      for (const frame of this.early.splice(0)) this.transmit(frame, remote);
    }
  }

  private transmit(bytes: Uint8Array, remote: Socket): void {
    this.fabric.watcher?.(this.host, remote.host, bytes.length);
    const { clock, options } = this.fabric;
    const delay = this.fabric.delay();
    const start = Math.max(clock.now(), this.busyUntil);
    this.busyUntil = start + (bytes.length / options.bytesPerSecond) * 1000;
    for (let at = start + ACTIVITY_MS; at < this.busyUntil; at += ACTIVITY_MS) {
      remote.expect({ at: at + delay, kind: 'activity' });
    }
    remote.expect({ at: this.busyUntil + delay, kind: 'frame', bytes });
  }

  private expectClose(refused: boolean, cause: string): void {
    this.expect({ at: this.fabric.clock.now() + this.fabric.delay(), kind: 'close', refused, cause });
  }

  private expect(arrival: Arrival): void {
    if (!this.open) return;
    if (this.last) this.last.next = arrival;
    else {
      this.first = arrival;
      this.fabric.clock.after(arrival.at - this.fabric.clock.now(), this.deliver);
    }
    this.last = arrival;
  }

  /** Hands over, in order, all that is due. While anything is left, a later call is arranged. */
  private readonly deliver = (): void => {
    const { fabric, host, remote } = this;
    for (let arrival = this.first; arrival; arrival = this.first) {
      const wait = arrival.at - fabric.clock.now();
      if (wait > 0) fabric.clock.after(wait, this.deliver);
      else if (host.paused) host.whenAwake(this.deliver);
      else if (remote && !fabric.passes(remote.host, host)) fabric.hold(this.deliver);
      else {
        this.first = arrival.next;
        if (!this.first) this.last = undefined;
        this.handOver(arrival);
        continue;
      }
      return;
    }
  };

  private taken(bytes: number): void {
    this.buffered -= bytes;
    if (this.buffered === 0 && this.open) this.host.whenAwake(() => this.handler?.drained?.());
  }

  private handOver(arrival: Arrival): void {
    if (arrival.kind === 'frame') {
      this.remote?.taken(arrival.bytes.length);
      // A copy, as a real network makes: the two ends share no memory.
      this.handler?.frame(Buffer.from(arrival.bytes));
    } else if (arrival.kind === 'activity') this.handler?.activity();
    else if (arrival.kind === 'task') arrival.task();
    else if (arrival.kind === 'accept') this.handler = arrival.accept(this);
    else {
      this.shut();
      this.handler?.closed(arrival.refused, arrival.cause);
    }
  }
}

class Machine implements Host {
  wallOffset = 0;
  bytesSent = 0;
  framesSent = 0;
  readonly sockets = new Set<Socket>();
  paused = false;
  dark = false;
  private crashed = false;
  private pausedUntil = 0;
  private elapsedOffset = 0;
  private drift = 0;
  private driftingSince = 0;
  private readonly backlog: (() => void)[] = [];

  constructor(
    private readonly fabric: Fabric,
    readonly name: string,
  ) {}

  readonly clock: Clock = {
    now: () => this.drifted() + this.elapsedOffset,
    wall: () => this.drifted() + this.wallOffset,
    after: (ms, task) => {
      let cancelled = false;
      const run = () => {
        if (!cancelled) task();
      };
      // Rounding must not let a timer fire before its time by this host's clock.
      const wait = this.drift === 0 || ms <= 0 ? ms : ms / (1 + this.drift) + 0.002;
      const cancel = this.fabric.clock.after(wait, () => this.whenAwake(run));
      return () => {
        cancelled = true;
        cancel();
      };
    },
    soon: (task) => this.fabric.clock.soon(() => this.whenAwake(task)),
  };

  readonly dial: Dial = (url, handler) => {
    const socket = new Socket(this.fabric, this);
    socket.handler = handler;
    if (this.crashed) socket.shut();
    else this.fabric.clock.after(this.fabric.delay(), () => socket.connect(url));
    return socket;
  };

  setClock(elapsed: number, drift: number): void {
    this.driftingSince = this.fabric.clock.now();
    this.elapsedOffset = elapsed - this.driftingSince;
    this.drift = drift;
  }

  private drifted(): number {
    const now = this.fabric.clock.now();
    return now + (now - this.driftingSince) * this.drift;
  }

  listen(url: string, accept: (wire: Wire) => WireHandler): void {
    const previous = this.fabric.listeners.get(url);
    if (previous?.accept) throw new Error(`${previous.host.name} already listens on ${url}.`);
    this.fabric.listeners.set(url, { host: this, accept });
    if (previous?.host.dark) this.fabric.retryHeld();
  }

  unlisten(url: string): void {
    const listener = this.fabric.listeners.get(url);
    if (listener?.host === this) listener.accept = undefined;
  }

  pause(ms: number): void {
    const { clock } = this.fabric;
    const until = clock.now() + ms;
    if (this.paused && until <= this.pausedUntil) return;
    this.paused = true;
    this.pausedUntil = until;
    clock.after(ms, () => {
      if (this.pausedUntil !== until) return;
      this.paused = false;
      for (const task of this.backlog.splice(0)) this.whenAwake(task);
    });
  }

  crash({ silent = false } = {}): void {
    if (this.crashed) return;
    this.crashed = true;
    this.dark = silent;
    for (const url of this.fabric.listeners.keys()) this.unlisten(url);
    for (const socket of [...this.sockets]) {
      socket.shut();
      if (!silent) socket.remote?.reset();
    }
  }

  whenAwake(task: () => void): void {
    if (this.crashed) return;
    if (this.paused) this.backlog.push(task);
    else task();
  }
}

/** Hosts joined by ordered, reliable connections, with the faults that TCP lets through. */
export class Network {
  private readonly fabric: Fabric;

  constructor(clock: Clock, random: Random, options: NetworkOptions = {}) {
    const { delay = [1, 10], bytesPerSecond = Number.POSITIVE_INFINITY } = options;
    this.fabric = new Fabric(clock, random, { delay, bytesPerSecond });
  }

  /** A new host on every call, whatever its name. */
  host(name: string): Host {
    return new Machine(this.fabric, name);
  }

  /** Tells of each frame that leaves from now on. */
  onFrame(watcher: Fabric['watcher']): void {
    this.fabric.watcher = watcher;
  }

  /** A black hole between these hosts and all others: frames are held and dials hang. */
  partition(side: readonly Host[]): void {
    const inside = new Set(side);
    this.bar((from, to) => inside.has(from) !== inside.has(to));
  }

  /** Holds frames in one direction. Dials need both, so they hang either way. */
  block(from: Host, to: Host): void {
    this.bar((a, b) => a === from && b === to);
  }

  /** Holds frames between the hosts that `holds` picks, until the returned function is called. */
  bar(holds: Barrier): () => void {
    const { fabric } = this;
    fabric.barriers.push(holds);
    return () => {
      fabric.barriers = fabric.barriers.filter((other) => other !== holds);
      fabric.retryHeld();
    };
  }

  /** Ends every partition and block. What was held arrives. */
  heal(): void {
    this.fabric.barriers = [];
    this.fabric.retryHeld();
  }

  /** Resets the connections between two hosts, or all those of one. Frames in flight are lost. */
  dropConnections(a: Host, b?: Host): void {
    for (const socket of [...(a as Machine).sockets]) {
      if (b && socket.remote?.host !== b) continue;
      socket.reset();
      socket.remote?.reset();
    }
  }
}
