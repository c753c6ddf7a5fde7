/** One production Mesh as a function from inputs to outputs, so that a search can remember its steps. */

import { createHash } from 'node:crypto';
import { decodeFrame, encodeMessage } from '../../../src/overlay/codec.js';
import { Mesh } from '../../../src/overlay/mesh.js';
import type { Point } from '../../../src/overlay/peer.js';
import type { Wire, WireHandler } from '../../../src/overlay/wire.js';

/** A wire is named by its dialler, its target and a count: `ab0`. Brokers are named by one letter. */
export type Input =
  | { kind: 'start' | 'leave' }
  | { kind: 'time'; at: number }
  | { kind: 'accept' | 'close' | 'refuse'; wire: string }
  | { kind: 'frame'; wire: string; bytes: Uint8Array };

export type Output = Extract<Input, { wire: string }>;

export interface Spec {
  id: string;
  position: Point;
  join: string[];
  /** Plants a fault. */
  tamper?: (mesh: Mesh) => void;
}

/** Clock readings differ in every order, and no decision about links reads them. */
const CLOCK_FIELDS = new Set(['clocks', 'versions']);

/** The order of these tables decides only in which order different connections are written to or timed out. */
const UNORDERED = {
  live: ({ wire }) => wire.name,
  byId: ([id]) => id,
};

function withoutClocks(frame: Uint8Array): Uint8Array {
  if (frame.length === 1) return frame;
  return Buffer.concat(decodeFrame(frame).map((message) => encodeMessage({ ...message, time: undefined })));
}

export class Process {
  readonly mesh: Mesh;
  readonly handlers = new Map<string, WireHandler>();
  private now = 0;
  private readonly dials: Record<string, number> = {};
  private readonly timers = new Set<{ at: number; task: () => void }>();
  private readonly soon: (() => void)[] = [];
  private outputs: Output[] = [];

  constructor({ id, position, join, tamper }: Spec) {
    const ignore = () => {};
    const error = (fields: object, message: string) => {
      throw new Error(`${id} logged: ${message} ${JSON.stringify(fields)}`);
    };
    this.mesh = new Mesh({
      id,
      url: id,
      position,
      join,
      random: () => 0,
      log: { debug: ignore, info: ignore, warn: ignore, error },
      clock: {
        now: () => this.now,
        wall: () => 0,
        soon: (task) => void this.soon.push(task),
        after: (ms, task) => {
          const timer = { at: this.now + ms, task };
          this.timers.add(timer);
          return () => void this.timers.delete(timer);
        },
      },
      dial: (to, handler) => {
        this.dials[to] = (this.dials[to] ?? 0) + 1;
        const wire = `${id}${to}${this.dials[to]}`;
        this.handlers.set(wire, handler);
        this.outputs.push({ kind: 'accept', wire });
        return this.wire(wire);
      },
    });
    tamper?.(this.mesh);
  }

  get nextTimer(): number {
    return Math.min(...Array.from(this.timers, ({ at }) => at));
  }

  /** Handles an input and all that it makes due at once. The outputs are inputs for the other ends. */
  step(input: Input): Output[] {
    this.outputs = [];
    if (input.kind === 'start') this.mesh.start();
    else if (input.kind === 'leave') this.mesh.leave();
    else if (input.kind === 'time') this.now = input.at;
    else if (input.kind === 'accept') this.handlers.set(input.wire, this.mesh.accept(this.wire(input.wire)));
    else if (input.kind === 'frame') this.handlers.get(input.wire)?.frame(input.bytes);
    else {
      const handler = this.handlers.get(input.wire);
      this.handlers.delete(input.wire);
      handler?.closed(input.kind === 'refuse', input.kind);
    }
    for (;;) {
      while (this.soon.length > 0) this.soon.shift()?.();
      const due = [...this.timers].find(({ at }) => at <= this.now);
      if (!due) return this.outputs;
      this.timers.delete(due);
      due.task();
    }
  }

  /** A digest of everything that can be reached from the Mesh, with the order of its tables and what they share. */
  fingerprint(): string {
    const seen = new Map<object, number>();
    let text = `${this.now} ${this.nextTimer} ${Object.entries(this.dials).sort()} `;
    const walk = (value: unknown): void => {
      if (typeof value !== 'object' || value === null) {
        text += typeof value === 'function' ? 'f,' : `${value},`;
      } else if (typeof value[0] === 'number') text += `[${value}]`;
      else if (seen.has(value)) text += `#${seen.get(value)},`;
      else {
        seen.set(value, seen.size);
        text += '{';
        if (Symbol.iterator in value) for (const item of value as Iterable<unknown>) walk(item);
        else {
          for (const key of Object.keys(value).sort()) {
            if (value[key] === undefined || CLOCK_FIELDS.has(key)) continue;
            text += key;
            const name = UNORDERED[key];
            walk(name ? [...value[key]].sort((a, b) => (name(a) < name(b) ? -1 : 1)) : value[key]);
          }
        }
        text += '}';
      }
    };
    walk(this.mesh);
    return createHash('sha1').update(text).digest('base64');
  }

  private wire(wire: string): Wire & { name: string } {
    let open = true;
    const send = (bytes: Uint8Array) => {
      if (open) this.outputs.push({ kind: 'frame', wire, bytes });
    };
    const close = () => {
      open = false;
      if (this.handlers.delete(wire)) this.outputs.push({ kind: 'close', wire });
    };
    return { name: wire, send, close, buffered: 0 };
  }
}

/** The input as the search keeps it, and text that is equal for equal inputs. */
export function canonical(output: Output): [key: string, input: Output] {
  if (output.kind !== 'frame') return [`${output.wire} ${output.kind}`, output];
  const bytes = Buffer.from(withoutClocks(output.bytes));
  return [`${output.wire} ${bytes.toString('latin1')}`, { ...output, bytes }];
}
