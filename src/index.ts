/// <reference types="node" preserve="true" />
/** All that the package `rangecast` exports. A bundler for browsers gets only `rangecast/client` in its place. */

export * from './client/node.js';
export type { Logger as Log } from './core/logger.js';
export {
  type Bridge,
  type BridgeCounters,
  type BridgeOptions,
  type InRoute,
  type NatsAccess,
  type OutRoute,
  startBridge,
} from './nats/bridge/bridge.js';
export {
  type BrokerOptions,
  type BrokerStatus,
  type Credentials,
  type RunningBroker,
  startBroker,
} from './server/start-broker.js';
export { mintToken, type StreamGrant, type TokenClaims, type TokenOptions } from './server/token.js';
export { SettingsError } from './server/validation.js';
