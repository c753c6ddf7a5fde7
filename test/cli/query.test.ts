import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { WebSocketServer } from 'ws';
import { startBroker } from '../../src/server/start-broker.js';
import { mintToken } from '../../src/server/token.js';
import { jsonLines, runCli } from '../support/processes.js';
import { useMesh } from './mesh.js';

const mesh = useMesh();
const HOTELS = [
  { id: 'a', lon: 179.5, lat: 0, price: 50, rating: 3 },
  { id: 'b', lon: -170, lat: 0, price: 80, rating: 5 },
  { id: 'c', lon: 0, lat: 0, price: 90, rating: 4 },
];
const query = async (...args) => jsonLines((await mesh.run(['query', ...args])).stdout);

beforeAll(() => mesh.client.publish('hotels', HOTELS, { key: 'id' }));

test('--limit says how to get the next page, and without it every page is printed', async () => {
  const rows = Array.from({ length: 10_005 }, (_, n) => ({ id: `k${String(n).padStart(5, '0')}` }));
  await mesh.client.publish('many', rows, { key: 'id' });
  const { stdout, stderr } = await mesh.run(['query', 'many', '--limit', '2']);
  expect(jsonLines(stdout)).toEqual(rows.slice(0, 2));
  expect(await query('many', /--after=\S+/.exec(stderr)[0].replaceAll("'", ''))).toEqual(rows.slice(2));
});

test('nearest on the sphere looks across the 180th meridian', async () => {
  const answer = await query(
    'hotels',
    '--nearest',
    'lon=-179.5,lat=0',
    '--sphere',
    '--limit',
    '1',
    '--distances',
  );
  expect(answer).toEqual([{ distance: expect.closeTo(111_195, -3), event: HOTELS[0] }]);
});

test('the skyline leaves out what another value beats', async () => {
  expect((await query('hotels', '--skyline', 'price=min,rating=max')).map(({ id }) => id).sort()).toEqual([
    'a',
    'b',
  ]);
});

test('a count of nothing comes with the reason', async () => {
  const { status, stdout, stderr } = await mesh.run(['query', 'hotels', 'prise < 100', '--count']);
  expect({ status, stdout }).toEqual({ status: 0, stdout: '{"count":0,"partial":false}\n' });
  expect(stderr).toContain('Did you mean "price"');
});

test('a partial answer is printed, and is a failure', async () => {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  onTestFinished(() => server.close());
  const limits = { frameBytes: 1e6, eventBytes: 1e6 };
  server.on('connection', (socket) =>
    socket.on('message', (data) => {
      const { op, id } = JSON.parse(String(data));
      const welcome = { op: 'welcome', version: 1, broker: 'mock', urls: [], beat: 60_000, limits };
      socket.send(
        JSON.stringify(op === 'hello' ? welcome : { op: 'result', id, events: [{ id: 1 }], partial: true }),
      );
    }),
  );
  await new Promise((resolve) => server.on('listening', resolve));
  const outcome = await runCli(['query', 'any', '--url', `127.0.0.1:${server.address().port}`]);
  expect(outcome).toEqual({ status: 1, stdout: '{"id":1}\n', stderr: expect.stringContaining('partial') });
});

test('status presents the token, and says when one is needed', async () => {
  const secret = 'a secret of this test, long enough to sign with';
  const broker = await startBroker({ port: 0, jwtSecret: secret });
  onTestFinished(() => broker.close());
  const refused = await runCli(['status', '--url', broker.url]);
  expect(refused).toEqual({ status: 1, stdout: '', stderr: expect.stringContaining('--token') });

  const env = { RANGECAST_TOKEN: await mintToken({ secret, monitor: true }) };
  const { stdout } = await runCli(['status', '--url', `${broker.url},${mesh.near.url}`], { env });
  expect(jsonLines(stdout)).toMatchObject([
    { id: broker.id, neighbors: [] },
    { neighbors: [{ id: mesh.far.id }] },
  ]);
});
