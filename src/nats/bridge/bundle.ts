/**
 * Events wait for the mesh in bundles. Keeping each message until it is acknowledged would cost more in
 * garbage collection than all the rest of the bridge's work, so a bundle holds its events in one buffer.
 */

import type { Msg } from 'nats';
import { ByteBuffer } from '../../core/bytes.js';
import { coalesced, systemClock } from '../../core/clock.js';

/** A bundle this small travels in one of the client's batches, so the mesh takes all of it or none. */
const BUNDLE_EVENTS = 128;
const BUNDLE_BYTES = 32 * 1024;
/** Counted for each event and each message that is kept, so that tiny ones are bounded too. */
const EVENT_OVERHEAD_BYTES = 32;
const MESSAGE_OVERHEAD_BYTES = 512;
const SEPARATOR = Uint8Array.of(0);

export class Bundle {
  constructor(
    /** Its messages came out of another stream. */
    readonly relayed: boolean,
    readonly count: number,
    /** The events, with a zero byte between them. JSON text never holds one. */
    readonly json: Buffer,
    /** Their subjects, with a space between them. */
    readonly subjects: string,
    /** By place in the bundle, the messages that are still needed. */
    readonly messages: readonly (Msg | undefined)[],
  ) {}

  texts(): string[] {
    return this.json.toString().split('\0');
  }

  /** A bundle for each event. */
  split(): Bundle[] {
    const subjects = this.subjects.split(' ');
    return this.texts().map(
      (text, i) => new Bundle(this.relayed, 1, Buffer.from(text), subjects[i], [this.messages[i]]),
    );
  }
}

/** Gathers events into bundles, in order. None stays open beyond the tick. */
export class Bundler {
  /** Roughly the memory that the open bundle will take. */
  bytes = 0;
  /** The open bundle's events, each followed by a zero byte. */
  readonly #json = new ByteBuffer(BUNDLE_BYTES);
  #relayed = false;
  #subjects: string[] = [];
  #messages: (Msg | undefined)[] = [];
  readonly #sealSoon = coalesced(systemClock, () => this.seal());

  constructor(private readonly take: (bundle: Bundle, bytes: number) => void) {}

  /** `json` must be valid JSON text in UTF-8. */
  add(json: Buffer, subject: string, relayed: boolean, message: Msg | undefined): void {
    if (this.#relayed !== relayed || this.#json.length + json.length >= BUNDLE_BYTES) this.seal();
    this.#relayed = relayed;
    this.bytes += json.length + subject.length + EVENT_OVERHEAD_BYTES;
    if (message !== undefined) {
      this.#messages[this.#subjects.length] = message;
      this.bytes += message.data.length + MESSAGE_OVERHEAD_BYTES;
    }
    this.#subjects.push(subject);
    if (json.length >= BUNDLE_BYTES) {
      this.#close(json);
      return;
    }
    this.#json.append(json);
    this.#json.append(SEPARATOR);
    if (this.#subjects.length === BUNDLE_EVENTS) this.seal();
    else this.#sealSoon();
  }

  seal(): void {
    if (this.#json.length > 0) this.#close(this.#json.bytes.subarray(0, this.#json.length - 1));
  }

  #close(json: Buffer): void {
    const subjects = this.#subjects;
    const copy = Buffer.from(json);
    this.take(
      new Bundle(this.#relayed, subjects.length, copy, subjects.join(' '), this.#messages),
      this.bytes,
    );
    this.#subjects = [];
    this.#messages = [];
    this.#json.length = 0;
    this.bytes = 0;
  }
}
