import { randomId } from '../core/clock.js';
import { allOf } from '../core/collect.js';
import { TokenBucket } from '../core/token-bucket.js';
import type { Filter } from '../filter/box.js';
import { checkPackedSize } from '../filter/packed.js';
import { parseFilter } from '../filter/parse.js';
import { filterWarnings } from '../filter/warnings.js';
import { splitBlock } from '../log/block-bytes.js';
import type { LogContext } from '../log/journal.js';
import type { ProducerState, Publish } from '../log/producer-table.js';
import { BATCH_BYTES, isPosition, isSeq } from '../log/record-batch.js';
import { EventBlock } from '../match/event-block.js';
import { RangecastError } from '../protocol/errors.js';
import type { Id } from '../protocol/messages.js';
import { wellFormed } from '../protocol/values.js';
import type { Write } from '../store/write.js';
import { WriteQueue } from '../store/write-queue.js';
import { timeOf } from '../store/write-rules.js';
import { deleteByFilter } from './filter-deletion.js';
import { authorize, checkInside, confine, taggedName } from './grant.js';
import type { Services } from './services.js';
import type { Caller } from './session.js';
import {
  badMessage,
  type Fields,
  optionalFlag,
  optionalName,
  optionalNumber,
  requireName,
} from './wire/fields.js';

const KEYS_PER_DELETION = 2000;

type WriteDone = (error?: RangecastError) => void;

interface PubFields extends Omit<Publish, 'events'> {
  readonly confinement: Filter | undefined;
  readonly attribute: string | undefined;
  readonly ttl: number | undefined;
  readonly order: string | undefined;
  readonly merge: boolean;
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
  /** A deletion by filter is under way, which later writes must not overtake. */
  private deleting = false;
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

  get writable(): boolean {
    return this.writes.writable && !this.deleting;
  }

  pub(id: Id | undefined, fields: Fields, events: EventBlock | undefined): boolean {
    const { stream, confinement, attribute, radius, ttl, order, merge, after, publisher, first } =
      this.read(fields);
    if (events === undefined) throw badMessage('"events" must be an array of objects.');
    if (radius !== undefined) this.caller.movable = false;
    this.checkRate();
    // A patch is checked by its owner, once it is merged.
    if (confinement !== undefined && !merge) checkInside(events, confinement);
    if (events.count === 0) this.caller.answer(id);
    else if (attribute === undefined) {
      const producer = this.services.producers.append({ stream, publisher, first, events, radius, after });
      if (producer === undefined) return false;
      this.take(stream, publisher, first, events.count);
      this.acknowledge(id, stream, producer);
    } else {
      if (!this.writable) return false;
      if (order !== undefined) checkTimes(events, order, merge);
      const keys = events.keys(attribute).map((key, row) => this.checkKey(key, `Event ${row}`, attribute));
      const write = { stream, publisher, attribute, ttl: (ttl ?? 0) * 1000, order, merge, confinement };
      this.write(write, first, keys, splitBlock(events, BATCH_BYTES), this.answerer(id, stream));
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
    if (fields.filter != null && fields.keys == null)
      return this.deleteInside(id, stream, fields.filter, confinement);
    if (!Array.isArray(fields.keys)) throw badMessage('"keys" must be an array of strings or numbers.');
    if (fields.filter != null && id !== undefined)
      this.caller.warnings.add(id, [
        { code: 'unused_option', message: '"filter" is ignored, since "del" has "keys".' },
      ]);
    const keys = fields.keys.map((key, i) => this.checkKey(keyText(key, i), `Entry ${i} of "keys"`));
    const [publisher, first] = this.numbering(fields, confinement);
    this.checkRate();
    if (!this.writable) return false;
    this.delete({ stream, publisher, confinement }, first, keys, this.answerer(id, stream));
    return true;
  }

  /** Sets one value of a stream of the broker's own. */
  store(stream: string, key: string, text: string, ttl: number, done: WriteDone): void {
    const write = { stream, publisher: this.anonymous, attribute: 'id', ttl, confinement: undefined };
    this.write(write, this.nextNumber++, [key], [EventBlock.fromTexts([text])], done);
  }

  /** The connection has gone, and all that it sent has been dealt with. */
  release(): void {
    for (const [stream, { publisher }] of this.taken) this.services.producers.release(publisher, stream);
  }

  /** It sees all of this connection's earlier writes. A value that leaves the filter before its turn stays. */
  private deleteInside(
    id: Id | undefined,
    stream: string,
    written: unknown,
    confinement: Filter | undefined,
  ): boolean {
    const { context, services, caller } = this;
    if (written === '') throw badMessage('"filter" is empty. To delete every value, give {}.');
    const asked = parseFilter(written);
    const only = confine(asked, confinement);
    checkPackedSize(only);
    this.checkRate();
    if (this.open > 0 || !this.writable) return false;
    if (id !== undefined) caller.warnings.add(id, filterWarnings(written, asked));
    this.deleting = true;
    this.open++;
    const remove = (keys: readonly string[], done: WriteDone): void =>
      this.delete(
        { stream, publisher: this.anonymous, confinement: undefined, only },
        this.nextNumber,
        keys,
        done,
      );
    deleteByFilter(
      context,
      services.values.queries,
      caller.boundary,
      { stream, filter: only, remove },
      (outcome) => {
        this.deleting = false;
        this.open--;
        context.stateChanged.notify();
        if (typeof outcome !== 'number') caller.answer(id, outcome);
        else if (id !== undefined) caller.confirm({ op: 'ok', id, count: outcome });
      },
    );
    return true;
  }

  private delete(
    common: Pick<Write, 'stream' | 'publisher' | 'confinement' | 'only'>,
    first: number,
    keys: readonly string[],
    done: WriteDone,
  ): void {
    const parts = new Array(Math.ceil(keys.length / KEYS_PER_DELETION)).fill(undefined);
    // The numbers are spent first, since `done` may be called at once, and may write again.
    this.spend(keys.length);
    this.write({ ...common, attribute: undefined, ttl: 0 }, first, keys, parts, done);
  }

  private answerer(id: Id | undefined, stream: string): WriteDone {
    return (error) => this.afterDelivery(stream, () => this.caller.answer(id, error));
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
    const order = optionalName(fields, 'order', nameLength);
    const merge = optionalFlag(fields, 'merge');
    if (attribute === undefined && (ttl ?? order ?? (merge || undefined)) !== undefined)
      throw badMessage(`"${ttl !== undefined ? 'ttl' : merge ? 'merge' : 'order'}" needs "key".`);
    if (attribute !== undefined && radius !== undefined) {
      throw badMessage('A current value is readable from every broker, so "key" cannot go with "radius".');
    }
    const [publisher, first] = this.numbering(fields, confinement);
    return { stream, confinement, attribute, radius, ttl, order, merge, after, publisher, first };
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
    common: Omit<Write, 'keys' | 'numbers' | 'events' | 'appliedFrom' | 'stamp'>,
    first: number,
    allKeys: readonly string[],
    parts: readonly (EventBlock | undefined)[],
    done: WriteDone,
  ): void {
    if (common.confinement !== undefined) checkPackedSize(common.confinement);
    const appliedFrom = this.take(common.stream, common.publisher, first, allKeys.length);
    this.open++;
    const answer = this.caller.boundary.wrap((error?: RangecastError) => {
      this.open--;
      done(error);
    });
    const finish = allOf<RangecastError | undefined>(parts.length, undefined, answer);
    let start = 0;
    for (const events of parts) {
      const keys = allKeys.slice(start, start + (events?.count ?? KEYS_PER_DELETION));
      const base = first + start;
      // Every field by name, since a spread of objects of several shapes costs more than the rest of a small write.
      const write: Write = {
        stream: common.stream,
        publisher: common.publisher,
        keys,
        numbers: keys.map((_, row) => base + row),
        attribute: common.attribute,
        events,
        appliedFrom,
        stamp: this.context.mesh.versions.next(),
        ttl: common.ttl,
        order: common.order,
        merge: common.merge,
        only: common.only,
        confinement: common.confinement,
      };
      start += keys.length;
      this.writes.push(write, finish);
    }
  }
}

/** A patch need not have a time. */
function checkTimes(events: EventBlock, attribute: string, merge: boolean): void {
  for (let row = 0; row < events.count; row++) {
    const time = timeOf(events.text(row), attribute);
    if (time === undefined ? merge : !Number.isNaN(time)) continue;
    throw new RangecastError(
      'bad_event',
      `Event ${row} needs a number or an ISO 8601 time in ${JSON.stringify(attribute)}, its "order".`,
    );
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
