/** NATS in operator mode, as a hosted service runs it: accounts and users are signed claims. */

import { nkeys } from 'nats';

/** A NATS JWT about `subject`, signed by `issuer`. */
function claim(issuer, subject, nats) {
  const part = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
  const body = { iss: issuer.getPublicKey(), sub: subject.getPublicKey(), nats: { ...nats, version: 2 } };
  const signed = `${part({ typ: 'JWT', alg: 'ed25519-nkey' })}.${part(body)}`;
  return `${signed}.${Buffer.from(issuer.sign(Buffer.from(signed))).toString('base64url')}`;
}

const block = (title, text) => `-----BEGIN ${title}-----\n${text}\n------END ${title}------\n\n`;

/** The server's configuration for one account with these limits, and the two blocks of a user's creds file. */
export function operatorMode(accountLimits = {}) {
  const [operator, user] = [nkeys.createOperator(), nkeys.createUser()];
  const [system, account] = [nkeys.createAccount(), nkeys.createAccount()];
  const unlimited = { subs: -1, data: -1, payload: -1 };
  const preload = (key, limits) =>
    `${key.getPublicKey()}: "${claim(operator, key, { type: 'account', limits: { ...unlimited, conn: -1, ...limits } })}"`;
  const config = `
    operator: "${claim(operator, operator, { type: 'operator' })}"
    system_account: ${system.getPublicKey()}
    resolver: MEMORY
    resolver_preload: { ${preload(system, {})}, ${preload(account, accountLimits)} }`;
  return {
    config,
    jwt: block('NATS USER JWT', claim(account, user, { type: 'user', ...unlimited })),
    seed: block('USER NKEY SEED', Buffer.from(user.getSeed()).toString()),
  };
}
