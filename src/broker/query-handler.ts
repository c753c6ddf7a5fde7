import { allOf } from '../core/collect.js';
import type { MemoryBudget } from '../core/memory-budget.js';
import type { Steps } from '../core/scheduler.js';
import type { Filter } from '../filter/box.js';
import { checkPackedSize } from '../filter/packed.js';
import { parseFilter } from '../filter/parse.js';
import type { LogContext } from '../log/journal.js';
import { reaches } from '../log/record-batch.js';
import { RangecastError } from '../protocol/errors.js';
import type { Id, ResultMessage } from '../protocol/messages.js';
import { type PartialResult, toResult } from '../query/answer.js';
import { parseQuery, type Query } from '../query/query.js';
import { BATCH_ITEMS } from '../query/slot-table.js';
import type { MeshAnswer } from '../store/query-service.js';
import { isInside } from '../views/view.js';
import { authorize, confine } from './grant.js';
import type { Services } from './services.js';
import type { Caller, Session } from './session.js';
import { type Fields, requireId, requireName } from './wire/fields.js';

/** A sample is the newest events of a few sources. */
const SAMPLE_SOURCES = 8;
const SAMPLE_EVENTS = 200;

/** One connection's `query` and `sample`. Neither shows an event outside the token's filter. */
export class QueryHandler {
  private open = 0;

  constructor(
    private readonly context: LogContext,
    private readonly services: Services,
    private readonly caller: Caller & Pick<Session, 'ended'>,
  ) {}

  query(fields: Fields): void {
    const { clock, timers, limits } = this.context;
    const [id, stream, confinement] = this.admit(fields);
    const filter = confine(parseFilter(fields.filter), confinement);
    checkPackedSize(filter);
    const query = parseQuery(fields, limits.queryResults);
    const refuse = (error: RangecastError): void => {
      this.open--;
      this.caller.answer(id, error);
    };
    const { queries } = this.services.values;
    const { boundary } = this.caller;
    const answer = ({ result, partial, refusal }: MeshAnswer): void => {
      const send = (unknown: readonly string[]): void => {
        const warnings = unknown.map((name) => ({
          code: 'unknown_attribute',
          message: `No value of this stream has the attribute ${JSON.stringify(name)}.`,
        }));
        const head = { op: 'result' as const, id, partial, ...(warnings.length > 0 && { warnings }) };
        this.sendResult(head, query, result);
      };
      if (refusal) refuse(refusal);
      // A confined token must learn nothing of the values outside its filter.
      else if (result.count > 0 || partial || confinement) send([]);
      else queries.unknownAttributes(stream, query, filter, boundary.wrap(send));
    };
    this.open++;
    const wanted = (): boolean => !this.caller.ended;
    queries.ask(stream, query, filter, clock.now() + timers.request, boundary.wrap(answer), wanted);
  }

  sample(fields: Fields): void {
    const { directory, replay, trees } = this.services;
    const [id, stream, confinement] = this.admit(fields);
    const live = directory.of(stream).filter((info) => directory.isLive(info));
    const asked = live.slice(-SAMPLE_SOURCES);
    const each = Math.floor(SAMPLE_EVENTS / asked.length);
    const texts: string[] = [];
    let count = 0;
    for (const info of live.slice(0, -SAMPLE_SOURCES)) count += trees.positionOf(info.id);
    this.open++;
    const done = allOf(asked.length, true, (complete) => {
      const visible = confinement ? texts.filter((text) => isInside(confinement, text)) : texts;
      this.reply(
        { op: 'result', id, partial: !complete, count: confinement ? visible.length : count },
        visible,
      );
    });
    for (const info of asked) {
      replay.tail(
        info,
        each,
        this.caller.boundary.wrap((tail) => {
          const newest = (tail?.batches ?? [])
            .filter(
              (batch) =>
                reaches(batch, info.origin, this.context.mesh.self) &&
                (!batch.keyed || batch.keyed.attribute),
            )
            .flatMap(({ events }) =>
              Array.from({ length: Math.min(each, events.count) }, (_, i) =>
                events.text(events.count - 1 - i),
              ).reverse(),
            );
          texts.push(...newest.slice(-each));
          count += tail?.head ?? 0;
          done(tail !== undefined);
        }),
      );
    }
  }

  private sendResult(head: Omit<ResultMessage, 'events'>, query: Query, result: PartialResult): void {
    const { memory, scheduler } = this.context;
    const { boundary, output } = this.caller;
    const { texts, ...rest } = toResult(query, result);
    if (texts.length <= BATCH_ITEMS || output.format !== 'json') this.reply({ ...head, ...rest }, texts);
    else
      scheduler.run(
        joinInSteps(texts, memory),
        boundary.wrap((joined) => this.reply({ ...head, ...rest }, joined)),
      );
  }

  private admit(fields: Fields): [id: Id, stream: string, confinement: Filter | undefined] {
    const { nameLength, openQueries } = this.context.limits;
    const id = requireId(fields, nameLength);
    const stream = requireName(fields, 'stream', nameLength);
    if (this.open >= openQueries) {
      throw new RangecastError('too_many', `This connection has its limit of ${openQueries} open queries.`);
    }
    return [id, stream, authorize(this.caller.grant, 'subscribe', stream)];
  }

  private reply(head: Omit<ResultMessage, 'events'>, texts: readonly string[]): void {
    this.open--;
    this.caller.output.sendWithEvents(head, texts);
  }
}

/** The texts of a large result lie all over the heap, so gathering them is most of the work of writing it as JSON. */
function* joinInSteps(texts: readonly string[], memory: MemoryBudget): Steps<string[]> {
  const joined: string[] = [];
  let held = 0;
  for (let at = 0; at < texts.length; at += BATCH_ITEMS) {
    const batch = texts.slice(at, at + BATCH_ITEMS).join(',');
    joined.push(batch);
    held += batch.length;
    memory.add('queries', batch.length);
    yield;
  }
  memory.add('queries', -held);
  return joined;
}
