import type { Client } from '../../client/node.js';
import { Deferred } from '../../core/deferred.js';
import { stringifyJson } from '../../protocol/json.js';
import { streamsFor, tokenFor } from '../connection/jetstream-api.js';
import { type BridgeContext, type Route, SetupError } from './context.js';
import { CursorStore } from './cursor-store.js';
import { Election } from './election.js';
import { LeadershipTerm } from './leadership-term.js';
import type { OutRoute } from './options.js';
import { SinkConnector } from './sink-connector.js';
import { OWN_SUBJECTS } from './subjects.js';

/** An out-route, which this bridge runs while it leads the bridges that have the same one. */
export class SharedOutRoute implements Route {
  readonly #outlet: SinkConnector;
  /** Names the route among bridges. */
  readonly #key: string;
  #election: Election | undefined;
  #shift: LeadershipTerm | undefined;

  constructor(
    private readonly context: BridgeContext,
    private readonly route: OutRoute,
    private readonly connectMesh: () => Promise<Client>,
  ) {
    this.#outlet = new SinkConnector(context, route);
    this.#key = `${context.name}.${tokenFor(route.stream, route.subject, stringifyJson(route.filter ?? {}))}`;
  }

  /** Resolves once this bridge or another has an active subscription. */
  async start(): Promise<void> {
    const { context, route } = this;
    const mesh = await this.connectMesh();
    if (route.jetstream) await this.#requireStream();
    const cursors = route.jetstream ? new CursorStore(context, this.#key) : undefined;
    const fields = { stream: route.stream, subject: route.subject };
    const active = new Deferred();
    let standingBy = false;
    const election: Election = new Election(context, `${OWN_SUBJECTS}.${this.#key}.lead`, {
      lead: (cursor) => {
        context.log.info(fields, 'running the out-route');
        standingBy = false;
        const certain = (): Promise<void> => election.certain();
        this.#shift = new LeadershipTerm({ context, route, mesh, outlet: this.#outlet, cursors, certain });
        this.#shift.start(cursor).then(() => active.resolve(), context.fail);
      },
      follow: (leaderActive) => {
        if (!standingBy) context.log.info(fields, 'another bridge runs the out-route; standing by');
        standingBy = true;
        this.#shift?.abandon();
        this.#shift = undefined;
        if (leaderActive) active.resolve();
      },
      cursor: () => this.#shift?.cursor,
    });
    this.#election = election;
    await election.start();
    await active.promise;
  }

  async drain(): Promise<void> {
    await this.#shift?.drain();
    this.#election?.end();
  }

  async #requireStream(): Promise<void> {
    const { context } = this;
    const { pattern } = this.#outlet.template;
    const streams = await context.insist('find the JetStream stream', () =>
      streamsFor(context.link, pattern),
    );
    if (streams.length === 0) throw new SetupError(`A JetStream stream must hold ${pattern}, and none does`);
  }
}
