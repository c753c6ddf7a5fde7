import { randomId } from '../core/clock.js';
import { allOf } from '../core/collect.js';
import type { Filter } from '../filter/box.js';
import { checkPackedSize } from '../filter/packed.js';
import { splitBlock } from '../log/block-bytes.js';
import type { Context } from '../log/context.js';
import { type ProducerState, type ProducerTable, RUN_BYTES } from '../log/producer-table.js';
import { isPosition, isSeq } from '../log/record-batch.js';
import type { EventBlock } from '../match/event-block.js';
import { RangecastError } from '../protocol/errors.js';
import type { Id } from '../protocol/messages.js';
import { wellFormed } from '../protocol/values.js';
import { sizeOf, stampOf, type Write } from '../store/write.js';
import { WriteQueue } from '../store/write-queue.js';
import type { WriteRouter } from '../store/write-router.js';
import { authorize, type Caller } from './caller.js';
import { checkInside, taggedName } from './tenant.js';
import { badMessage, type Fields, optionalName, optionalNumber, requireName } from './wire/fields.js';

/** Keyed events from one connection on their way to their owners. Past this, it is not read. */
const KEYED_BACKLOG_BYTES = 8 * 1024 * 1024;
const KEYS_PER_DELETION = 2000;

/** One connection's `pub` and `del`. Each returns false, having done nothing, if it has to wait. */
export class PublishHandler {
  /** Publishes taken and not yet answered. */
  open = 0;
  private readonly queues = new Map<string, WriteQueue>();
  /** The name that it last published under, by stream. */
  private readonly names = new Map<string, string>();
  private backlog = 0;
  /** The name and numbering for publishes that bring none of their own. */
  private readonly anonymous: string;
  private nextNumber = 1;
  private allowance: number;
  private allowanceAt: number;

  constructor(
    private readonly context: Context,
    private readonly publications: ProducerTable,
    private readonly dispatch: WriteRouter,
    private readonly caller: Caller,
  ) {
    this.anonymous = randomId(context.random);
    this.allowance = context.limits.publishRate;
    this.allowanceAt = context.clock.now();
  }

  pub(id: Id | undefined, fields: Fields, events: EventBlock | undefined): boolean {
    const { nameLength } = this.context.limits;
    const stream = requireName(fields, 'stream', nameLength);
    const confinement = authorize(this.caller, 'publish', stream);
    if (events === undefined) throw badMessage('"events" must be an array of objects.');
    const attribute = optionalName(fields, 'key', nameLength);
    const radius = optionalNumber(fields, 'radius', (value) => value >= 0, 'a distance of 0 or more');
    const ttl = optionalNumber(
      fields,
      'ttl',
      (value) => value > 0 && value < 1e10,
      'a positive number of seconds',
    );
    const after = fields.after ?? undefined;
    if (after !== undefined && !isPosition(after))
      throw badMessage('"after" must be the "position" of an earlier ok.');
    if (attribute === undefined && ttl !== undefined) throw badMessage('"ttl" needs "key".');
    if (attribute !== undefined && radius !== undefined) {
      throw badMessage('A current value is readable from every broker, so "key" cannot go with "radius".');
    }
    const [publisher, first] = this.numbering(fields, confinement);
    this.checkRate();
    if (confinement !== undefined) checkInside(events, confinement);
    if (events.count === 0) this.caller.answer(id);
    else if (attribute === undefined) {
      const receipt = this.publications.take({ stream, publisher, first, events, radius, after });
      if (receipt === undefined) return false;
      if (this.names.size < this.context.limits.streams) this.names.set(stream, publisher);
      this.acknowledge(id, receipt);
    } else {
      if (!this.mayWrite) return false;
      const keys = events.keys(attribute).map((key, row) => this.checkKey(key, `Event ${row}`, attribute));
      const write = { stream, publisher, attribute, ttl: (ttl ?? 0) * 1000, confinement };
      this.write(id, write, first, keys, splitBlock(events, RUN_BYTES));
    }
    this.spend(events.count);
    return true;
  }

  del(id: Id | undefined, fields: Fields): boolean {
    const stream = requireName(fields, 'stream', this.context.limits.nameLength);
    const confinement = authorize(this.caller, 'publish', stream);
    if (!Array.isArray(fields.keys)) throw badMessage('"keys" must be an array of strings or numbers.');
    const keys = fields.keys.map((key, i) => this.checkKey(keyText(key, i), `Entry ${i} of "keys"`));
    const [publisher, first] = this.numbering(fields, confinement);
    this.checkRate();
    if (!this.mayWrite) return false;
    const parts = new Array(Math.ceil(keys.length / KEYS_PER_DELETION)).fill(undefined);
    this.write(id, { stream, publisher, attribute: undefined, ttl: 0, confinement }, first, keys, parts);
    this.spend(keys.length);
    return true;
  }

  /** The connection has gone, and all that it sent has been dealt with. */
  release(): void {
    for (const [stream, publisher] of this.names) this.publications.release(publisher, stream);
  }

  private get mayWrite(): boolean {
    return this.backlog < KEYED_BACKLOG_BYTES && (this.context.journal?.writable ?? true);
  }

  private numbering(fields: Fields, confinement: Filter | undefined): [publisher: string, first: number] {
    const first = optionalNumber(
      fields,
      'first',
      (value) => isSeq(value) && value < 2 ** 52,
      'a whole number',
    );
    const { publisher } = this.caller;
    if (first === undefined || publisher === undefined) return [this.anonymous, this.nextNumber];
    return [taggedName(publisher, this.caller.grant.holder, confinement), first];
  }

  /** A publish may overdraw the allowance, so that a batch of any size can pass. */
  private checkRate(): void {
    const { clock, limits } = this.context;
    const now = clock.now();
    this.allowance = Math.min(
      limits.publishRate,
      this.allowance + ((now - this.allowanceAt) * limits.publishRate) / 1000,
    );
    this.allowanceAt = now;
    if (this.allowance >= 1) return;
    throw new RangecastError(
      'rate_limited',
      `This connection is past its limit of ${limits.publishRate} events a second.`,
    );
  }

  private spend(count: number): void {
    this.allowance -= count;
    this.nextNumber += count;
    this.context.counters.published += count;
  }

  private checkKey(key: string | undefined, subject: string, attribute?: string): string {
    const { nameLength } = this.context.limits;
    if (key !== undefined && key.length <= nameLength && wellFormed(key) === key) return key;
    const where = attribute === undefined ? '' : ` in ${JSON.stringify(attribute)}`;
    throw new RangecastError(
      'bad_key',
      `${subject} needs a key${where}: a number, or text of up to ${nameLength} characters.`,
    );
  }

  private acknowledge(id: Id | undefined, { position, stored }: ProducerState): void {
    const { caller, context } = this;
    const confirm = (): void => {
      if (id !== undefined)
        caller.outbox.send({ op: 'ok', id, position: caller.greeted ? position : undefined });
    };
    if (stored === undefined) {
      confirm();
      return;
    }
    let answered = false;
    const finish = caller.boundary.wrap((ok: boolean): void => {
      if (answered) return;
      answered = true;
      this.open--;
      cancel();
      const cause = `The journal has not confirmed the events, which may still be delivered: ${context.journal?.trouble}.`;
      if (ok) confirm();
      else caller.answer(id, new RangecastError('journal_unavailable', cause));
    });
    const cancel = context.clock.after(context.timers.publish, () => finish(false));
    this.open++;
    stored.then(
      () => finish(true),
      () => finish(false),
    );
  }

  /** Queues one write for each part. A part without events is so many deletions. */
  private write(
    id: Id | undefined,
    common: Omit<Write, 'keys' | 'numbers' | 'events' | 'stamp'>,
    first: number,
    allKeys: readonly string[],
    parts: readonly (EventBlock | undefined)[],
  ): void {
    const { stream, confinement } = common;
    if (confinement !== undefined) checkPackedSize(confinement);
    const queue = this.queues.get(stream) ?? new WriteQueue(this.context, this.dispatch);
    this.open++;
    const finish = allOf<RangecastError | undefined>(parts.length, undefined, (error) => {
      this.open--;
      if (queue.empty) this.queues.delete(stream);
      this.caller.answer(id, error);
    });
    let start = 0;
    for (const events of parts) {
      const keys = allKeys.slice(start, start + (events?.count ?? KEYS_PER_DELETION));
      const base = first + start;
      const write = {
        ...common,
        stamp: stampOf(this.context),
        keys,
        numbers: keys.map((_, row) => base + row),
        events,
      };
      const bytes = sizeOf(write);
      start += keys.length;
      this.backlog += bytes;
      this.queues.set(stream, queue);
      queue.push(
        write,
        this.caller.boundary.wrap((error) => {
          this.backlog -= bytes;
          finish(error);
        }),
      );
    }
  }
}

function keyText(key: unknown, index: number): string | undefined {
  if (typeof key === 'number' && Math.abs(key) > Number.MAX_SAFE_INTEGER) {
    throw new RangecastError(
      'bad_key',
      `Entry ${index} of "keys" is beyond 2^53. Send its digits as a string.`,
    );
  }
  return ['string', 'number', 'bigint'].includes(typeof key) ? String(key) : undefined;
}
