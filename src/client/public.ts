/** All that `rangecast/client` exports beside `connect`, the same in Node and in browsers. */

export type { FilterInput } from '../filter/parse.js';
export { type ErrorCode, RangecastError } from '../protocol/errors.js';
export type {
  Aggregate,
  AggregateRow,
  Change,
  EventData,
  ExitReason,
  FenceChange,
  FenceDefinition,
  FenceEvent,
  Format,
  GapReason,
  ListedFence,
  ListedStream,
  QueryOptions,
  Share,
  Warning,
} from '../protocol/messages.js';
export type { Client } from './client.js';
export type {
  ClientOptions,
  ClientState,
  Entry,
  EventHandler,
  EventInfo,
  FenceList,
  Gap,
  LiveView,
  PublishOptions,
  QueryResult,
  SampleResult,
  StateDetail,
  StreamList,
  SubscribeOptions,
  Subscription,
  TrackOptions,
} from './types.js';
