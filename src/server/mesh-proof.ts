/**
 * Two brokers prove the mesh secret to each other without sending it:
 *
 *     acceptor: nonce A
 *     dialer:   nonce D, HMAC(secret, "dialer", A, D)
 *     acceptor: HMAC(secret, "acceptor", A, D)
 *
 * Fresh nonces rule out a replay, and the role in each proof rules out sending one back. The acceptor
 * proves last, so a stranger who connects gets nothing to guess the secret against.
 */

import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';

const NONCE_BYTES = 32;

/** Yields for each frame from the other end, and returns whether that end knows the secret. */
export type Proof = Generator<void, boolean, Buffer>;
export type Prover = (secret: string, send: (frame: Buffer) => void) => Proof;

export function* proveAsAcceptor(secret: string, send: (frame: Buffer) => void): Proof {
  const ours = randomBytes(NONCE_BYTES);
  send(ours);
  const answer = yield;
  const theirs = answer.subarray(0, NONCE_BYTES);
  if (!same(answer.subarray(NONCE_BYTES), sign(secret, 'dialer', ours, theirs))) return false;
  send(sign(secret, 'acceptor', ours, theirs));
  return true;
}

export function* proveAsDialer(secret: string, send: (frame: Buffer) => void): Proof {
  const theirs = yield;
  if (theirs.length !== NONCE_BYTES) return false;
  const ours = randomBytes(NONCE_BYTES);
  send(Buffer.concat([ours, sign(secret, 'dialer', theirs, ours)]));
  return same(yield, sign(secret, 'acceptor', theirs, ours));
}

function sign(secret: string, role: string, acceptor: Buffer, dialer: Buffer): Buffer {
  return createHmac('sha256', secret).update(`rangecast ${role}\n`).update(acceptor).update(dialer).digest();
}

function same(a: Buffer, b: Buffer): boolean {
  return a.length === b.length && timingSafeEqual(a, b);
}
