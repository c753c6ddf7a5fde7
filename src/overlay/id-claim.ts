import { hashText } from '../core/hash.js';
import { LogThrottle } from '../core/logger.js';
import { RecentMap } from '../core/recent-map.js';
import { decodeFrame, type PeerMessage } from './codec.js';
import type { OverlayContext } from './context.js';
import { hello, otherMesh, readHello } from './handshake.js';
import type { Mesh } from './mesh.js';
import { isPeer, type Peer, sameProcess } from './peer.js';
import { ScatterGather } from './scatter-gather.js';
import type { Dial, Wire } from './wire.js';

/*
 * A broker whose id was chosen by hand claims it before it makes any link, so a duplicate disturbs
 * nobody. It asks its join addresses, and each puts the question to its whole mesh. Only a process
 * that answers counts as the holder, so a dead one never blocks a restart and no clock is compared.
 */

/** In heartbeats: the time for the mesh to answer, and for which a claim keeps rival claims waiting. */
const ANSWER_BEATS = 2;
/** Past this many ids under claim, the oldest is forgotten. */
const MAX_CLAIMS = 1024;
/** Past this many addresses to ask, brokers that dial the claimant are not added. */
const MAX_ADDRESSES = 32;
/** The same failure to reach an address is logged only this often. */
const FAILURE_LOG_MS = 60_000;

export interface ClaimAnswer {
  /** The address of a running broker with the id. */
  holder?: string;
  /** Another broker is claiming the id too, or part of the mesh may be out of reach for a moment. */
  unsure: boolean;
  /** The two ends of a link add opposite amounts, so 0 shows that every neighbour has answered too. */
  balance: number;
}

const NOBODY: ClaimAnswer = { unsure: false, balance: 0 };

function mergeAnswers(answers: ClaimAnswer[]): ClaimAnswer {
  return {
    holder: answers.find(({ holder }) => holder)?.holder,
    unsure: answers.some(({ unsure }) => unsure),
    balance: answers.reduce((sum, { balance }) => (sum + balance) | 0, 0),
  };
}

/** Answers the claims of other brokers, for the whole mesh. */
export class ClaimServer {
  private readonly gather: ScatterGather<Peer, ClaimAnswer>;
  private readonly claims = new RecentMap<string, { claimant: Peer; until: number }>(MAX_CLAIMS);

  constructor(
    private readonly context: OverlayContext,
    private readonly mesh: Mesh,
  ) {
    const { clock, random, timers } = context;
    const query = ANSWER_BEATS * timers.heartbeatMs;
    this.gather = new ScatterGather({ mesh, clock, random, timers: { query } }, 'o.claim', {
      answer: (claimant, done) => done(this.ownAnswer(claimant)),
      merge: (_claimant, answers) => mergeAnswers(answers),
    });
  }

  answer(claimant: Peer, reply: (message: PeerMessage) => void): void {
    this.gather.ask(claimant, (answer) => reply({ t: 'o.claimed', ...answer }));
  }

  private ownAnswer(claimant: Peer): ClaimAnswer {
    if (!isPeer(claimant)) throw new Error('malformed claim');
    const { self, claiming } = this.context;
    const { neighbors, repairing, mayBeRejoined } = this.mesh;
    if (claimant.id === self.id) {
      return claiming ? { ...NOBODY, unsure: precedes(self, claimant) } : { ...NOBODY, holder: self.url };
    }
    const amount = (from: string, to: string): number => hashText(to, hashText(from));
    const balance = neighbors.reduce(
      (sum, { id }) => (sum + amount(self.id, id) - amount(id, self.id)) | 0,
      0,
    );
    return { unsure: this.contested(claimant) || repairing || mayBeRejoined, balance };
  }

  /** Notes a claim, and says whether it has a rival. Of two rivals, one has the note on its next try. */
  private contested(claimant: Peer): boolean {
    const { clock, timers } = this.context;
    const now = clock.now();
    const noted = this.claims.get(claimant.id);
    const rival = noted && noted.until > now && noted.claimant.url !== claimant.url && noted.claimant;
    if (!rival || precedes(claimant, rival)) {
      this.claims.set(claimant.id, { claimant, until: now + ANSWER_BEATS * timers.heartbeatMs });
    }
    return Boolean(rival);
  }
}

/** An arbitrary order for brokers that claim one id at the same moment. */
const precedes = (a: Peer, b: Peer): boolean => a.url < b.url;

/** This broker's claim of its own id. It asks in rounds, until the id proves free or in use. */
export class IdClaim {
  private readonly addresses: Set<string>;
  /** Each ends something that is under way: a question, or the pause between rounds. */
  private readonly cancels = new Set<() => void>();
  /** When to stop waiting for a sure answer. By then the mesh has closed round any silent broker. */
  private giveUpAt: number | undefined;
  private readonly failureLog: LogThrottle;
  private readonly startedAt: number;

  constructor(
    private readonly context: OverlayContext,
    private readonly dial: Dial,
    private readonly join: readonly string[],
    private readonly done: (holder: string | undefined) => void,
  ) {
    this.addresses = new Set(join.filter((url) => url !== context.self.url));
    this.failureLog = new LogThrottle(context.clock, FAILURE_LOG_MS);
    this.startedAt = context.clock.now();
  }

  /** A broker that dials this one can be asked too, should the join addresses be gone. */
  alsoAsk(url: string): void {
    if (this.addresses.size < MAX_ADDRESSES) this.addresses.add(url);
  }

  start(): void {
    const answers: ClaimAnswer[] = [];
    let open = this.addresses.size;
    for (const url of [...this.addresses]) {
      this.ask(url, (answer) => {
        if (answer) answers.push(answer);
        if (--open === 0 || answer?.holder) this.conclude(answers);
      });
    }
  }

  stop(): void {
    for (const cancel of this.cancels) cancel();
    this.cancels.clear();
  }

  private conclude(answers: ClaimAnswer[]): void {
    const { clock, timers, log, self } = this.context;
    const { holder, unsure, balance } = mergeAnswers(answers);
    const answered = answers.length > 0;
    // The broker at the first join address is about to start the mesh, so there is nobody to ask.
    const alone = !this.addresses.has(this.join[0]) && clock.now() - this.startedAt >= timers.aloneMs;
    const free = answered ? !unsure && balance === 0 : this.addresses.size === 0 || alone;
    this.stop();
    this.giveUpAt = answered ? (this.giveUpAt ?? clock.now() + timers.deadMs) : undefined;
    if (holder || free) this.done(holder);
    else if (this.giveUpAt !== undefined && clock.now() >= this.giveUpAt) {
      log.warn(
        { id: self.id },
        "Not every broker has confirmed that this broker's id is free; joining anyway",
      );
      this.done(undefined);
    } else this.cancels.add(clock.after(timers.heartbeatMs / 2, () => this.start()));
  }

  /** Reports no answer if the address cannot be reached, or has no other broker of this mesh. */
  private ask(url: string, report: (answer?: ClaimAnswer) => void): void {
    const { clock, timers, log, self } = this.context;
    let greeted = false;
    const cancel = (): void => {
      cancelTimeout();
      wire.close();
    };
    const finish = (answer?: ClaimAnswer): void => {
      if (!this.cancels.delete(cancel)) return;
      cancel();
      report(answer);
    };
    const fail = (cause: string): void => {
      this.failureLog.pass(`${url} ${cause}`, () =>
        log.warn({ url, cause }, 'Cannot reach a join address; will keep trying'),
      );
      finish();
    };
    const greet = (message: PeerMessage): void => {
      const greeting = readHello(message);
      const refusal = otherMesh(this.context, greeting);
      greeted = true;
      wire.send(hello(this.context));
      if (sameProcess(greeting.peer, self)) {
        this.addresses.delete(url);
        finish();
      } else if (refusal) fail(refusal);
    };
    const receive = (message: PeerMessage): void => {
      if (!greeted) greet(message);
      else if (message.t === 'o.claimed') finish(message as PeerMessage & ClaimAnswer);
    };
    const cancelTimeout = clock.after(timers.handshakeMs, () => fail('no answer in time'));
    const wire: Wire = this.dial(url, {
      frame: (bytes) => {
        try {
          decodeFrame(bytes).forEach(receive);
        } catch (error) {
          fail(String(error));
        }
      },
      activity() {},
      closed: (_refused, cause) => fail(cause),
    });
    this.cancels.add(cancel);
  }
}
