// The plain peer: `ws`, a bulk-loaded `rbush`, each event encoded once, and a frame for each connection
// in each tick. It has no acknowledgements, sequence numbers or log.
import { WebSocketServer } from 'ws';
import { RbushMatcher } from '../../dist/load/rbush-matcher.js';

/** As in rangecast, frames stay small enough for the client's young generation. */
const FRAME_CHARACTERS = 48 * 1024;

const subscriptions = [];
const owners = [];
const waiting = new Set();
let matcher;
let text;

function found(subscription, event) {
  const owner = owners[subscription];
  text ??= JSON.stringify(event);
  if (owner.last === event) {
    owner.subs.at(-1).push(subscription);
    return;
  }
  if (owner.size > FRAME_CHARACTERS) send(owner);
  if (waiting.size === 0) setImmediate(flush);
  waiting.add(owner);
  owner.last = event;
  owner.texts.push(text);
  owner.size += text.length;
  owner.subs.push([subscription]);
}

function send(owner) {
  owner.socket.send(`{"events":[${owner.texts.join(',')}],"subs":${JSON.stringify(owner.subs)}}`);
  Object.assign(owner, { texts: [], subs: [], size: 0 });
}

function flush() {
  for (const owner of waiting) send(owner);
  waiting.clear();
}

const server = new WebSocketServer({ host: '127.0.0.1', port: 0 }, () => process.send(server.address().port));
server.on('connection', (socket) => {
  const owner = { socket, texts: [], subs: [], size: 0, last: undefined };
  socket.on('message', (data) => {
    const message = JSON.parse(data);
    if (message.events) {
      matcher ??= new RbushMatcher(subscriptions);
      for (const event of message.events) {
        text = undefined;
        matcher.match(event, found);
      }
      return;
    }
    for (const subscription of message.subscribe) {
      subscriptions.push(subscription);
      owners[subscription[0]] = owner;
    }
    socket.send('{"events":[]}');
  });
});
process.on('disconnect', () => process.exit());
