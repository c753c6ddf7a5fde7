/** The requests of the transcript. `../conversation.ts` gives each field of a step its meaning. */

const BOTH = ['json', 'cbor'];
export const SECRET = 'a secret that signs the tokens of these fixtures';

const say = (from, send, more?) => ({ from, send, ...more });
const sub = (id, filter?, more?) => ({ op: 'sub', id, stream: 's', filter, ...more });
const pub = (id, events, more?) => ({ op: 'pub', id, stream: 's', events, ...more });
const put = (id, events, more?) => pub(id, events, { key: 'id', ...more });
const query = (id, more?) => ({ op: 'query', id, stream: 's', ...more });
const hello = (more?) => ({ op: 'hello', id: 'hello', ...more });
const last = (client, field) => ({ $last: [client, field] });
const hex = (text) => Buffer.from(text).toString('hex');
const get = (path, more?) => ({ http: { path, ...more } });
const post = (path, body, headers?) => ({ http: { method: 'POST', path, body, headers } });
const bearer = (token) => ({ authorization: `Bearer ${token}` });
const withCursor = { awaits: 'cursor' };

const AWKWARD = { x: 5, text: 'Zürich 東京 🚚', big: 9007199254740993n, deep: { list: [-0.5, null, true] } };
const TOO_DEEP = pub(1, [{ x: [[[[[[1]]]]]] }]);
const SQUARE = { x: [0, 10], y: [0, 10] };

export const scenes = (tokens) => [
  {
    name: 'publishing and subscribing',
    formats: BOTH,
    steps: [
      say('a', sub('object', { x: [4, null] })),
      say('a', [sub(7, "x < 5 and kind = 'van'"), sub('either', [{ x: 1 }, { 'deep.y': [0, 1] }])]),
      say('b', pub(1, [{ x: 1 }, { x: 4, kind: 'van' }, { x: 2 }, AWKWARD, { deep: { y: 0.5 } }])),
      say('b', pub(undefined, [{ x: 6 }])),
      say('b', pub('near', [{ x: 7 }], { radius: 10 })),
      say('a', sub('object', { x: [100, 200] })),
      say('a', sub('object', 'x >')),
      say('a', { op: 'unsub', id: 7, unknownField: true }),
      say('b', pub(2, [{ x: 4, kind: 'van' }, { x: 150 }])),
      say('a', { op: 'sample', id: 'sample', stream: 's' }),
    ],
  },
  {
    name: 'current values',
    formats: BOTH,
    steps: [
      say(
        'w',
        put(1, [
          { id: 'a', x: 1, y: 5 },
          { id: 'b', x: 3, y: 4 },
          { id: 7, x: 20, y: 0 },
        ]),
      ),
      say('v', sub('view', SQUARE, { track: true, margin: 2 })),
      say('p', sub('plain')),
      say('w', put(2, [{ id: 'a', x: 11, y: 5 }], { ttl: 3600 })),
      say('w', put(3, [{ id: 'a', x: 13, y: 5 }])),
      say('w', put(4, [{ id: 'c', x: 6, y: 8 }])),
      say('q', query('range', { filter: 'x > 4' })),
      say('q', query('page 1', { limit: 3 })),
      say('q', query('page 2', { limit: 3, after: last('q', 'next') })),
      say('q', query('count', { filter: SQUARE, count: true })),
      say('q', query('nearest', { nearest: { to: { x: 0, y: 0 }, k: 2 } })),
      say('q', query('sphere', { nearest: { to: { x: 3, y: 4 }, k: 1, metric: 'sphere' } })),
      say('q', query('skyline', { skyline: { x: 'min', y: 'max' } })),
      say('w', { op: 'del', id: 5, stream: 's', keys: ['b', 'absent'] }),
      say('v', sub('view', { x: [12, 30] }, { track: true, margin: { x: 1 } })),
      say('v', { op: 'unsub', id: 'view' }),
    ],
  },
  {
    name: 'hello, resuming and sending again',
    formats: BOTH,
    steps: [
      say('p', hello({ publisher: 'named' })),
      say('p', pub(1, [{ x: 1 }], { first: 1 })),
      say('gone', [hello(), sub('all')], withCursor),
      { from: 'gone', socket: 'close' },
      say('a', hello()),
      say('a', sub('all'), withCursor),
      say('a', sub('high', 'x > 2', { group: 'g' }), withCursor),
      say('p', pub(2, [{ x: 2 }, { x: 3 }], { first: 2 })),
      { from: 'p', socket: 'close' },
      say('p2', hello({ publisher: 'named' })),
      say('p2', pub(2, [{ x: 2 }, { x: 3 }], { first: 2 })),
      say('p2', pub(3, [{ x: 4 }], { first: 4, after: last('p', 'position') })),
      say('b', hello()),
      say('b', [sub('low', 'x < 4', { cursor: last('gone', 'cursor'), more: true }), sub('high', 'x > 2')]),
      say('b', sub('alone', 'x = 3', { cursor: last('gone', 'cursor') })),
      say('c', sub('since', {}, { since: new Date(0).toISOString() })),
      say('k', hello({ publisher: 'named-keyed' })),
      say('k', { ...sub('keyed'), stream: 'k' }),
      say('k', put(1, [{ id: 'a' }], { stream: 'k', first: 1 })),
      say('k', { op: 'del', id: 2, stream: 'k', keys: ['a'], first: 2 }),
      say('k', put(3, [{ id: 'a' }], { stream: 'k', first: 3 })),
      say('k', put(3, [{ id: 'a' }], { stream: 'k', first: 3 })),
      say('k', query('keys', { stream: 'k' })),
    ],
  },
  {
    name: 'beats, peers and draining',
    formats: BOTH,
    options: { timers: { clientBeat: 100, drain: 200 } },
    steps: [
      say('a', hello(), { awaits: 'beat' }),
      { broker: 'join', awaits: 'peers' },
      say('b', hello()),
      say('c', sub('all')),
      { broker: 'drain' },
    ],
  },
  {
    name: 'wrong requests',
    formats: BOTH,
    steps: [
      say('a', { id: 1 }),
      say('a', { op: 'sub', id: 2 }),
      say('a', { op: 'no such op', id: 3 }),
      say('a', sub(4, 'x between')),
      say('a', pub(5, [1])),
      say('a', pub(undefined, [1])),
      say('a', put(6, [{ x: 1 }])),
      say('a', query(7, { nearest: { to: {}, k: 0 } })),
      say('a', sub(8, {}, { cursor: { v: 1 } })),
      say('a', pub(9, [{ x: 1 }])),
    ],
  },
  {
    name: 'wrong JSON frames',
    formats: ['json'],
    options: { limits: { nesting: 6 } },
    steps: [
      { from: 'a', hex: hex('{"op":') },
      say('a', TOO_DEEP),
      say('a', sub(2)),
      { from: 'a', hex: 'fffe' },
    ],
  },
  {
    name: 'wrong CBOR frames',
    formats: ['cbor'],
    options: { limits: { nesting: 6 } },
    steps: [{ from: 'a', hex: 'a26161' }, say('a', TOO_DEEP), say('a', sub(2))],
  },
  {
    name: 'limits',
    formats: BOTH,
    options: {
      limits: {
        frameBytes: 400,
        eventBytes: 100,
        subscriptionsPerConnection: 1,
        publishRate: 10,
        valueBytes: 1,
        connections: 2,
      },
    },
    steps: [
      say('a', pub(1, [{ text: 'x'.repeat(100) }])),
      say('a', [sub(3), sub(4)]),
      say('a', put(5, [{ id: 'a' }])),
      say('b', [pub(6, Array(30).fill({}), { stream: 'r' }), pub(7, [{}], { stream: 'r' })]),
      { from: 'c' },
      say('a', pub(8, Array(5).fill({ text: 'x'.repeat(80) }))),
    ],
  },
  {
    name: 'a client that does not read',
    formats: BOTH,
    options: { limits: { pendingBytes: 1024 }, timers: { linger: 20_000 } },
    steps: [
      say('a', sub('all')),
      { from: 'a', socket: 'pause' },
      // More than the kernel's buffers hold.
      say('b', pub(1, Array(12).fill({ text: { $letters: 1_000_000 } }))),
      { from: 'a', socket: 'resume', ignores: 'events' },
    ],
  },
  {
    name: 'a full view',
    formats: BOTH,
    options: { limits: { trackedKeys: 1 } },
    steps: [
      say('v', sub('view', {}, { track: true })),
      say('w', put(1, [{ id: 'a' }])),
      say('w', put(2, [{ id: 'b' }])),
      say('v', sub('second', {}, { track: true })),
    ],
  },
  {
    name: 'a broker that has not joined',
    formats: BOTH,
    ready: false,
    options: { join: 'ws://DEAD_END', timers: { publish: 50 } },
    steps: [say('a', pub(1, [{}])), get('/readyz'), get('/healthz'), post('/streams/s', '{}')],
  },
  {
    name: 'a journal that is down',
    formats: BOTH,
    options: { journal: { url: 'nats://DEAD_END' }, timers: { publish: 50, drain: 200 } },
    steps: [say('a', pub(1, [{}])), post('/streams/s', '{}')],
  },
  {
    name: 'tokens',
    formats: BOTH,
    options: { jwtSecret: SECRET, timers: { drain: 200 } },
    steps: [
      say('hello', hello({ token: tokens.tenant, publisher: 'named' })),
      say('hello', sub('mine')),
      say('header', pub(1, [{ tenant: 'acme' }, { tenant: 'other' }]), { headers: bearer(tokens.admin) }),
      say('url', sub('mine'), { path: `/?token=${tokens.tenant}` }),
      say('hello', pub(2, [{ tenant: 'acme' }], { first: 1 })),
      say('auth', { op: 'auth', id: 3, token: tokens.tenant }),
      say('auth', pub(4, [{ tenant: 'other' }])),
      say('auth', sub(5, {}, { stream: 'not granted' })),
      say('auth', sub(6, {}, { stream: 'public.news' })),
      say('header', pub(7, [{ tenant: 'other' }], { stream: 'public.news' })),
      say('auth', { op: 'auth', id: 8, token: tokens.expired }),
      say('auth', { op: 'auth', id: 9, token: tokens.tenant }),
      say('none', sub(10)),
      say('foreign', hello({ token: tokens.foreign })),
      say('expired', hello({ token: tokens.expired })),
    ],
  },
  {
    name: 'HTTP',
    formats: ['json'],
    options: { origins: ['https://app.example.com'], limits: { eventBytes: 100 }, timers: { drain: 200 } },
    steps: [
      ...['/', '/dashboard.css', '/dashboard.js', '/icon.svg', '/client.js'].map((path) => get(path)),
      ...['/healthz', '/readyz', '/metrics', '/nowhere', '/streams/s'].map((path) => get(path)),
      get('/healthz', { method: 'HEAD' }),
      say('a', sub('all', {}, { stream: 'é/s' })),
      post('/streams/%C3%A9%2Fs', '{"big":9007199254740993}'),
      post('/streams/%C3%A9%2Fs?radius=5', '[{"x":1},{"x":2}]'),
      post('/streams/k?key=id&ttl=3600', '{"id":"a"}\n{"id":"b"}\n', { origin: 'https://app.example.com' }),
      say('a', query('keys', { stream: 'k' })),
      get('/streams/s', { method: 'OPTIONS', headers: { origin: 'https://app.example.com' } }),
      post('/streams/s', '{}', { origin: 'https://other.example.com' }),
      post('/streams/s', '{"x":'),
      post('/streams/s', ''),
      post('/streams/s?key=id', '{}'),
      post('/streams/s?nonsense=1', '{}'),
      post('/streams/s', JSON.stringify({ text: 'x'.repeat(100) })),
      post('/status', '{}'),
    ],
  },
  {
    name: 'the fields of /status and /survey',
    formats: ['json'],
    options: { timers: { drain: 200 } },
    steps: [
      say('a', hello()),
      post('/streams/s', '{}'),
      get('/survey', { shape: true }),
      { broker: 'join', awaits: 'peers' },
      get('/status', { shape: true }),
    ],
  },
  {
    name: 'HTTP with tokens',
    formats: ['json'],
    options: { jwtSecret: SECRET },
    steps: [
      ...['/healthz', '/readyz', '/status', '/metrics', '/survey'].map((path) => get(path)),
      get('/status', { headers: bearer(tokens.tenant) }),
      get('/metrics', { headers: bearer(tokens.admin) }),
      post('/streams/s', '{}'),
      post('/streams/s', '{}', bearer(tokens.expired)),
      post('/streams/s', '{"tenant":"other"}', bearer(tokens.tenant)),
      post(`/streams/s?token=${tokens.tenant}`, '{"tenant":"acme"}'),
    ],
  },
];
