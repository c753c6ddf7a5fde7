import type { IncomingMessage } from 'node:http';
import type { Authenticate, Grant } from '../broker/grant.js';
import { RangecastError } from '../protocol/errors.js';
import type { OriginPolicy } from './origin.js';
import type { Refusals } from './refusals.js';
import { tokenOf } from './request.js';

/** The checks that HTTP requests and WebSocket upgrades share. Each throws a `RangecastError`. */
export class AccessControl {
  constructor(
    private readonly origins: OriginPolicy,
    private readonly authenticate: Authenticate | undefined,
    private readonly refusals: Refusals,
  ) {}

  checkOrigin(request: IncomingMessage): void {
    const refusalReason = this.origins.refusalReason(request.headers);
    if (refusalReason !== undefined) this.refusePage(request, refusalReason);
  }

  /** Only browsers send an Origin header, and a browser must never open a link. */
  checkPeer(request: IncomingMessage): void {
    if (request.headers.origin !== undefined) this.refusePage(request, 'Pages may not link to the mesh.');
  }

  /** Undefined on an open broker, and for a client that may yet present its token in a message. */
  async optionalGrant(request: IncomingMessage): Promise<Grant | undefined> {
    return tokenOf(request) === undefined ? undefined : this.grant(request);
  }

  /** Undefined on an open broker. */
  async grant(request: IncomingMessage): Promise<Grant | undefined> {
    if (this.authenticate === undefined) return undefined;
    try {
      const token = tokenOf(request);
      if (token !== undefined) return await this.authenticate(token);
      throw new RangecastError(
        'unauthorized',
        'This broker needs a token: send "Authorization: Bearer TOKEN".',
      );
    } catch (error) {
      this.refusals.recordRequest('token', request, (error as Error).message);
      throw error;
    }
  }

  async require(right: 'monitor' | 'admin', request: IncomingMessage): Promise<void> {
    const grant = await this.grant(request);
    if (grant !== undefined && !grant[right])
      throw new RangecastError('forbidden', `The token does not grant "${right}".`);
  }

  private refusePage(request: IncomingMessage, refusalReason: string): never {
    this.refusals.recordRequest('origin', request, refusalReason);
    throw new RangecastError('forbidden', refusalReason);
  }
}
