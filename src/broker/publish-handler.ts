import { randomId } from '../core/clock.js';
import { allOf } from '../core/collect.js';
import { TokenBucket } from '../core/token-bucket.js';
import type { Filter } from '../filter/box.js';
import { checkPackedSize } from '../filter/packed.js';
import { splitBlock } from '../log/block-bytes.js';
import type { LogContext } from '../log/journal.js';
import type { ProducerState, Publish } from '../log/producer-table.js';
import { BATCH_BYTES, isPosition, isSeq } from '../log/record-batch.js';
import type { EventBlock } from '../match/event-block.js';
import { RangecastError } from '../protocol/errors.js';
import type { Id } from '../protocol/messages.js';
import { wellFormed } from '../protocol/values.js';
import type { Write } from '../store/write.js';
import { WriteQueue } from '../store/write-queue.js';
import { authorize, checkInside, taggedName } from './grant.js';
import type { Services } from './services.js';
import type { Caller } from './session.js';
import { badMessage, type Fields, optionalName, optionalNumber, requireName } from './wire/fields.js';

const KEYS_PER_DELETION = 2000;

interface PubFields extends Omit<Publish, 'events'> {
  readonly confinement: Filter | undefined;
  readonly attribute: string | undefined;
  readonly ttl: number | undefined;
}

/**
 * One connection's `pub` and `del`: checks them, and passes them to a source or to their keys' owners. Each
 * returns false, having done nothing, if it has to wait.
 */
export class PublishHandler {
  /** Publishes taken and not yet answered. */
  open = 0;
  private readonly writes: WriteQueue;
  private readonly rate: TokenBucket;
  /** By stream: the name that it last published under, and the latest range of numbers that was taken with no hole. */
  private readonly taken = new Map<string, { publisher: string; from: number; next: number }>();
  /** The name and numbering for publishes that bring none of their own. */
  private readonly anonymous: string;
  private nextNumber = 1;
  /** Answers that wait for this broker's own deliveries, oldest first. */
  private readonly held: (() => void)[] = [];

  constructor(
    private readonly context: LogContext,
    private readonly services: Services,
    private readonly caller: Caller,
  ) {
    this.anonymous = randomId(context.random);
    this.writes = new WriteQueue(context, services.values.router, (task) => caller.boundary.wrap(task));
    this.rate = new TokenBucket(context.clock, context.limits.publishRate);
  }

  pub(id: Id | undefined, fields: Fields, events: EventBlock | undefined): boolean {
    const { stream, confinement, attribute, radius, ttl, after, publisher, first } = this.read(fields);
    if (events === undefined) throw badMessage('"events" must be an array of objects.');
    if (radius !== undefined) this.caller.movable = false;
    this.checkRate();
    if (confinement !== undefined) checkInside(events, confinement);
    if (events.count === 0) this.caller.answer(id);
    else if (attribute === undefined) {
      const producer = this.services.producers.append({ stream, publisher, first, events, radius, after });
      if (producer === undefined) return false;
      this.take(stream, publisher, first, events.count);
      this.acknowledge(id, stream, producer);
    } else {
      if (!this.writes.writable) return false;
      const keys = events.keys(attribute).map((key, row) => this.checkKey(key, `Event ${row}`, attribute));
      const write = { stream, publisher, attribute, ttl: (ttl ?? 0) * 1000, confinement };
      this.write(id, write, first, keys, splitBlock(events, BATCH_BYTES));
    }
    this.spend(events.count);
    return true;
  }

  /** Begins the source that a queued `pub` will need, so that the trees of many new streams form at once. */
  prepare(fields: Fields, events: EventBlock | undefined): void {
    if (!events?.count || this.rate.empty) return;
    try {
      const request = this.read(fields);
      if (request.attribute === undefined) this.services.producers.prepare(request);
    } catch (error) {
      // It is refused when its turn comes.
      if (!(error instanceof RangecastError)) throw error;
    }
  }

  del(id: Id | undefined, fields: Fields): boolean {
    const stream = requireName(fields, 'stream', this.context.limits.nameLength);
    const confinement = authorize(this.caller.grant, 'publish', stream);
    if (!Array.isArray(fields.keys)) throw badMessage('"keys" must be an array of strings or numbers.');
    const keys = fields.keys.map((key, i) => this.checkKey(keyText(key, i), `Entry ${i} of "keys"`));
    const [publisher, first] = this.numbering(fields, confinement);
    this.checkRate();
    if (!this.writes.writable) return false;
    const parts = new Array(Math.ceil(keys.length / KEYS_PER_DELETION)).fill(undefined);
    this.write(id, { stream, publisher, attribute: undefined, ttl: 0, confinement }, first, keys, parts);
    this.spend(keys.length);
    return true;
  }

  /** The connection has gone, and all that it sent has been dealt with. */
  release(): void {
    for (const [stream, { publisher }] of this.taken) this.services.producers.release(publisher, stream);
  }

  /** Checks the fields of a `pub`, and changes nothing. */
  private read(fields: Fields): PubFields {
    const { nameLength } = this.context.limits;
    const stream = requireName(fields, 'stream', nameLength);
    const confinement = authorize(this.caller.grant, 'publish', stream);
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
    return { stream, confinement, attribute, radius, ttl, after, publisher, first };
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

  /** Notes that numbers are taken. Returns the number from which this connection has refused none. */
  private take(stream: string, publisher: string, first: number, count: number): number {
    // Without numbers of its own, a client cannot send anything again.
    if (publisher === this.anonymous && this.taken.has(stream)) return 0;
    const last = this.taken.get(stream);
    const from = last?.publisher === publisher && last.next === first ? last.from : first;
    if (last !== undefined || this.taken.size < this.context.limits.streams)
      this.taken.set(stream, { publisher, from, next: first + count });
    return publisher === this.anonymous ? 0 : from;
  }

  private checkRate(): void {
    const { limits } = this.context;
    if (!this.rate.empty) return;
    throw new RangecastError(
      'rate_limited',
      `This connection is past its limit of ${limits.publishRate} events a second.`,
    );
  }

  private spend(count: number): void {
    this.rate.take(count);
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

  private acknowledge(id: Id | undefined, stream: string, { position, stored }: ProducerState): void {
    const { caller, context } = this;
    const confirm = (): void => {
      if (id !== undefined)
        this.afterDelivery(stream, () =>
          caller.confirm({ op: 'ok', id, position: caller.greeted ? position : undefined }),
        );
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
      context.stateChanged.notify();
      cancel();
      const cause = `The journal has not confirmed the events, which may still be delivered: ${context.journal?.unwritableReason}.`;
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

  /** Events that this broker delivers in steps go before their `ok` all the same, unless that takes long. */
  private afterDelivery(stream: string, answer: () => void): void {
    const { clock, timers, stateChanged } = this.context;
    const { held, services } = this;
    const delivered = (): boolean => !services.fanouts.isBehind(stream);
    if (held.length === 0 && delivered()) {
      answer();
      return;
    }
    this.open++;
    if (held.push(answer) > 1) return;
    const release = this.caller.boundary.wrap(() => {
      for (const each of held.splice(0)) {
        this.open--;
        each();
      }
      stateChanged.notify();
    });
    stateChanged.whenOrAt(clock, clock.now() + timers.request, delivered, release);
  }

  /** Queues one write for each part. A part without events stands for `KEYS_PER_DELETION` deletions. */
  private write(
    id: Id | undefined,
    common: Omit<Write, 'keys' | 'numbers' | 'events' | 'appliedFrom' | 'stamp'>,
    first: number,
    allKeys: readonly string[],
    parts: readonly (EventBlock | undefined)[],
  ): void {
    if (common.confinement !== undefined) checkPackedSize(common.confinement);
    const appliedFrom = this.take(common.stream, common.publisher, first, allKeys.length);
    this.open++;
    const answer = this.caller.boundary.wrap((error?: RangecastError) => {
      this.open--;
      this.afterDelivery(common.stream, () => this.caller.answer(id, error));
    });
    const finish = allOf<RangecastError | undefined>(parts.length, undefined, answer);
    let start = 0;
    for (const events of parts) {
      const keys = allKeys.slice(start, start + (events?.count ?? KEYS_PER_DELETION));
      const base = first + start;
      const write = {
        ...common,
        appliedFrom,
        stamp: this.context.mesh.versions.next(),
        keys,
        numbers: keys.map((_, row) => base + row),
        events,
      };
      start += keys.length;
      this.writes.push(write, finish);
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
