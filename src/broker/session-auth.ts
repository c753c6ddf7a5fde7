import type { BrokerContext } from '../protocol/context.js';
import { RangecastError } from '../protocol/errors.js';
import { type Authenticate, type Grant, OPEN_GRANT } from './grant.js';

const MAX_TOKEN_LENGTH = 64 * 1024;
const NO_GRANT: Grant = { monitor: false, allows: () => false, confinement: () => undefined };

/** One connection's token: whether it has one, what it grants, and when it runs out. */
export class SessionAuth {
  grant: Grant;
  /** A token is being verified. Later messages wait for the outcome. */
  checking = false;
  private readonly deadline: number;

  constructor(
    private readonly context: BrokerContext,
    private readonly authenticate: Authenticate | undefined,
    grant: Grant | undefined,
  ) {
    this.grant = grant ?? (authenticate === undefined ? OPEN_GRANT : NO_GRANT);
    this.deadline = context.clock.now() + context.timers.handshake;
  }

  get missing(): boolean {
    return this.grant === NO_GRANT;
  }

  /** Why the connection must be closed now, if it must. */
  failure(): RangecastError | undefined {
    const { clock } = this.context;
    const { expires } = this.grant;
    if (this.missing && clock.now() >= this.deadline) return noToken();
    if (expires === undefined || clock.wall() < expires) return undefined;
    return new RangecastError(
      'token_expired',
      'The token has expired. Send "auth" with a new one before it does.',
    );
  }

  /** Passes on the grant for a token, or the present one if there is no token or no need for one. */
  verify(token: unknown, done: (outcome: Grant | RangecastError) => void): void {
    const { authenticate } = this;
    if (authenticate === undefined || token === undefined || token === null)
      done(this.missing ? noToken() : this.grant);
    else if (typeof token !== 'string' || token.length > MAX_TOKEN_LENGTH) {
      done(
        new RangecastError('unauthorized', `"token" must be text of up to ${MAX_TOKEN_LENGTH} characters.`),
      );
    } else {
      const finish = (outcome: Grant | RangecastError): void => {
        this.checking = false;
        done(outcome);
        this.context.stateChanged.notify();
      };
      authenticate(token).then(finish, (error: unknown) =>
        finish(
          error instanceof RangecastError
            ? error
            : new RangecastError('unauthorized', 'The token could not be verified.'),
        ),
      );
      this.checking = true;
    }
  }
}

export function noToken(): RangecastError {
  return new RangecastError(
    'unauthorized',
    'This broker needs a token: in "hello", an Authorization header, or ?token=.',
  );
}
