/** The states of one broker and of its inbox. Each is kept once, and each step between two is computed once. */

import type { View } from '../../sim/delaunay-oracle.js';
import { canonical, type Input, type Output, Process, type Spec } from './process.js';

export interface Local {
  readonly number: number;
  readonly view: View & { joined: boolean; repairing: boolean };
  readonly open: ReadonlySet<string>;
  readonly nextTimer: number;
  readonly steps: Map<Input, { local: Local; outputs: Output[] }>;
  /** One way to get here, since a Mesh cannot be copied. */
  readonly path?: { from: Local; input: Input };
}

export interface Inbox {
  readonly number: number;
  /** Ordered by wire, and on each wire as sent. */
  readonly items: readonly Output[];
  /** The first item of each wire. */
  readonly heads: readonly Output[];
  readonly added: Map<Output, Inbox>;
  readonly taken: Map<Output, Inbox>;
}

function remember<K, V>(table: Map<K, V>, key: K, make: () => V): V {
  let value = table.get(key);
  if (value === undefined) {
    value = make();
    table.set(key, value);
  }
  return value;
}

export class LocalStates {
  readonly initial: Local;
  private readonly byFingerprint = new Map<string, Local>();
  /** The process that made the last step, which saves a replay if the next starts there. */
  private live: { process: Process; at: Local };

  constructor(
    private readonly spec: Spec,
    private readonly inboxes: Inboxes,
  ) {
    const process = new Process(spec);
    this.initial = this.stateOf(process);
    this.live = { process, at: this.initial };
  }

  step(from: Local, input: Input) {
    return remember(from.steps, input, () => {
      const process = this.live.at === from ? this.live.process : this.replay(from);
      const outputs = process.step(input).map((output) => this.inboxes.item(output));
      this.live = { process, at: this.stateOf(process, { from, input }) };
      return { local: this.live.at, outputs };
    });
  }

  private replay({ path }: Local): Process {
    if (!path) return new Process(this.spec);
    const process = this.replay(path.from);
    process.step(path.input);
    return process;
  }

  private stateOf(process: Process, path?: Local['path']): Local {
    const { self, neighbors, joined, repairing } = process.mesh;
    return remember(this.byFingerprint, process.fingerprint(), () => ({
      number: this.byFingerprint.size,
      view: { self, neighbors, joined, repairing },
      open: new Set(process.handlers.keys()),
      nextTimer: process.nextTimer,
      steps: new Map(),
      path,
    }));
  }
}

export class Inboxes {
  private readonly items = new Map<string, Output>();
  private readonly numbers = new Map<Output, number>();
  private readonly byItems = new Map<string, Inbox>();
  readonly empty = this.of([]);

  item(output: Output): Output {
    const [key, input] = canonical(output);
    const item = remember(this.items, key, () => input);
    remember(this.numbers, item, () => this.numbers.size);
    return item;
  }

  add(inbox: Inbox, item: Output): Inbox {
    return remember(inbox.added, item, () =>
      this.of(inbox.items.toSpliced(inbox.items.findLastIndex(({ wire }) => wire <= item.wire) + 1, 0, item)),
    );
  }

  take(inbox: Inbox, head: Output): Inbox {
    return remember(inbox.taken, head, () => this.of(inbox.items.toSpliced(inbox.items.indexOf(head), 1)));
  }

  without(inbox: Inbox, lost: (item: Output) => boolean): Inbox {
    return inbox.items.some(lost) ? this.of(inbox.items.filter((item) => !lost(item))) : inbox;
  }

  private of(items: Output[]): Inbox {
    return remember(this.byItems, items.map((item) => this.numbers.get(item)).join(), () => ({
      number: this.byItems.size,
      items,
      heads: items.filter(({ wire }, i) => wire !== items[i - 1]?.wire),
      added: new Map(),
      taken: new Map(),
    }));
  }
}
