import type { Client } from '../../client/node.js';
import { Deferred } from '../../core/deferred.js';
import { stringifyJson } from '../../protocol/json.js';
import { tokenFor } from '../connection/jetstream-api.js';
import type { BridgeContext, BridgeRoute } from './context.js';
import { CursorStore } from './cursor-store.js';
import { Election } from './election.js';
import { LeadershipTerm } from './leadership-term.js';
import type { OutRoute } from './options.js';
import { SinkConnector } from './sink-connector.js';
import { OWN_SUBJECTS } from './subjects.js';

/** An out-route, which this bridge runs while it leads the bridges that have the same one. */
export class SharedOutRoute implements BridgeRoute {
  readonly #sink: SinkConnector;
  /** Names the route among bridges. */
  readonly #key: string;
  #election: Election | undefined;
  #term: LeadershipTerm | undefined;

  constructor(
    private readonly context: BridgeContext,
    private readonly route: OutRoute,
    private readonly connectMesh: () => Promise<Client>,
  ) {
    this.#sink = new SinkConnector(context, route);
    this.#key = `${context.name}.${tokenFor(route.stream, route.subject, stringifyJson(route.filter ?? {}))}`;
  }

  /** Resolves once this bridge or another has an active subscription. */
  async start(): Promise<void> {
    const { context, route } = this;
    const mesh = await this.connectMesh();
    if (route.jetstream) await this.#sink.requireStream();
    const cursors = route.jetstream ? new CursorStore(context, this.#key) : undefined;
    const fields = { stream: route.stream, subject: route.subject };
    const active = new Deferred();
    let standingBy = false;
    const election: Election = new Election(context, `${OWN_SUBJECTS}.${this.#key}.lead`, {
      lead: (cursor) => {
        context.log.info(fields, 'running the out-route');
        standingBy = false;
        this.#term = new LeadershipTerm(context, this.#sink, mesh, election, cursors);
        this.#term.start(cursor).then(() => active.resolve(), context.fail);
      },
      follow: (leaderActive) => {
        if (!standingBy) context.log.info(fields, 'another bridge runs the out-route; standing by');
        standingBy = true;
        this.#term?.abandon();
        this.#term = undefined;
        if (leaderActive) active.resolve();
      },
      cursor: () => this.#term?.cursor,
    });
    this.#election = election;
    await election.start();
    await active.promise;
  }

  async drain(): Promise<void> {
    await this.#term?.drain();
    this.#election?.end();
  }
}
