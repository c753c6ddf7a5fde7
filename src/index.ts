/// <reference types="node" preserve="true" />
/** All that the package `rangecast` exports. Pages import `rangecast/client`, which has no server in it. */

export {
  type Change,
  type Client,
  type ClientOptions,
  type ClientState,
  connect,
  type Entry,
  type ErrorCode,
  type EventData,
  type EventHandler,
  type EventInfo,
  type FenceChange,
  type FenceDefinition,
  type FenceEvent,
  type FenceList,
  type FilterInput,
  type Format,
  type Gap,
  type GapReason,
  type ListedFence,
  type LiveView,
  type PublishOptions,
  type QueryOptions,
  type QueryResult,
  RangecastError,
  type SampleResult,
  type Share,
  type StateDetail,
  type SubscribeOptions,
  type Subscription,
  type TrackOptions,
} from './client/node.js';
export type { Logger as Log } from './core/logger.js';
export type { Filter } from './filter/box.js';
export { matches } from './filter/evaluate.js';
export { parseFilterAndWarn as parseFilter } from './filter/parse.js';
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
