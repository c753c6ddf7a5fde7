import { allOf } from '../core/collect.js';
import type { Filter } from '../filter/box.js';
import { checkPackedSize } from '../filter/packed.js';
import { parseFilter } from '../filter/parse.js';
import type { Context } from '../log/context.js';
import { reaches } from '../log/record-batch.js';
import { RangecastError } from '../protocol/errors.js';
import type { Id, ResultMessage } from '../protocol/messages.js';
import { finish } from '../query/answer.js';
import { parseQuery, type Query } from '../query/query.js';
import { isInside } from '../views/view.js';
import { authorize, type Caller, confine } from './caller.js';
import type { FanoutTable } from './fanout-table.js';
import { type Fields, requireId, requireName } from './wire/fields.js';

/** A sample is the newest events of a few sources. */
const SAMPLE_SOURCES = 8;
const SAMPLE_EVENTS = 200;
const UNSETTLED_RETRY = 100;

/** One connection's `query` and `sample`. */
export class QueryHandler {
  private open = 0;

  constructor(
    private readonly context: Context,
    private readonly channels: FanoutTable,
    private readonly caller: Caller,
  ) {}

  query(fields: Fields): void {
    const { clock, timers, limits } = this.context;
    const [id, stream, confinement] = this.admit(fields);
    const filter = confine(parseFilter(fields.filter), confinement);
    checkPackedSize(filter);
    const question = parseQuery(fields, limits.queryResults);
    this.open++;
    this.ask(id, stream, question, filter, clock.now() + timers.request);
  }

  sample(fields: Fields): void {
    const { directory, replay } = this.channels.router;
    const [id, stream, confinement] = this.admit(fields);
    const live = directory.of(stream).filter((record) => directory.isLive(record));
    const asked = live.slice(-SAMPLE_SOURCES);
    const share = Math.floor(SAMPLE_EVENTS / asked.length);
    const texts: string[] = [];
    let count = 0;
    for (const record of live.slice(0, -SAMPLE_SOURCES))
      count += this.channels.router.forest.trees.get(record.id)?.position ?? 0;
    this.open++;
    const done = allOf(asked.length, true, (complete) => {
      const visible = confinement ? texts.filter((text) => isInside(confinement, text)) : texts;
      this.reply(
        { op: 'result', id, partial: !complete, count: confinement ? visible.length : count },
        visible,
      );
    });
    for (const record of asked) {
      replay.tail(
        record,
        share,
        this.caller.boundary.wrap((tail) => {
          const newest = (tail?.runs ?? [])
            .filter(
              (run) =>
                reaches(run, record.origin, this.context.mesh.self) && (!run.keyed || run.keyed.attribute),
            )
            .flatMap(({ events }) =>
              Array.from({ length: Math.min(share, events.count) }, (_, i) =>
                events.text(events.count - 1 - i),
              ).reverse(),
            );
          texts.push(...newest.slice(-share));
          count += tail?.head ?? 0;
          done(tail !== undefined);
        }),
      );
    }
  }

  private admit(fields: Fields): [id: Id, stream: string, confinement: Filter | undefined] {
    const { nameLength, openQueries } = this.context.limits;
    const id = requireId(fields, nameLength);
    const stream = requireName(fields, 'stream', nameLength);
    if (this.open >= openQueries) {
      throw new RangecastError('too_many', `This connection has its limit of ${openQueries} open queries.`);
    }
    return [id, stream, authorize(this.caller, 'subscribe', stream)];
  }

  private ask(id: Id, stream: string, question: Query, filter: Filter, deadline: number): void {
    const { clock, limits } = this.context;
    this.channels.values.queries.ask(
      stream,
      question,
      filter,
      this.caller.boundary.wrap(({ share, unsettled, partial }) => {
        if (unsettled && clock.now() < deadline) {
          clock.after(UNSETTLED_RETRY, () => this.ask(id, stream, question, filter, deadline));
        } else if (share.more && question.kind !== 'range') {
          this.open--;
          const cause = `The ${question.kind} answer is past the limit of ${limits.queryResults} events or 8 MiB. Narrow the filter.`;
          this.caller.answer(id, new RangecastError('too_many', cause));
        } else {
          const { texts, ...rest } = finish(question, share);
          this.reply({ op: 'result', id, partial, ...rest }, texts);
        }
      }),
    );
  }

  private reply(head: Omit<ResultMessage, 'events'>, texts: readonly string[]): void {
    this.open--;
    this.caller.outbox.sendWithEvents(head, texts);
  }
}
