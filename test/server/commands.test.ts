import { afterEach, describe, expect, it, vi } from 'vitest';
import { serveCommand } from '../../src/cli/serve.js';
import { tokenCommand } from '../../src/cli/token.js';
import { matches } from '../../src/filter/evaluate.js';
import { BrokerProcess, jsonLines, stopProcesses } from '../support/processes.js';
import { authenticator, http, jwtSecret, listen, meshSecret, Raw, token } from './harness.js';

afterEach(() => {
  vi.restoreAllMocks();
  vi.unstubAllEnvs();
  return stopProcesses();
});

const run = (command, args: string[]) =>
  command
    .exitOverride()
    .configureOutput({ writeErr() {} })
    .parseAsync(args, { from: 'user' });

describe('rangecast serve', () => {
  it.each(['SIGTERM', 'SIGINT'])('prints its address, logs no secret, and drains on %s', async (signal) => {
    const env = {
      RANGECAST_JWT_SECRET: jwtSecret,
      RANGECAST_MESH_SECRET: meshSecret,
      RANGECAST_LOG_LEVEL: 'debug',
    };
    const broker = await BrokerProcess.start(['--id', 'one', '--position=-122.5,37'], { env });
    const port = Number(new URL(broker.url).port);
    const valid = await token({ monitor: true });
    expect((await http({ port }, `/status?token=${valid}`)).json.position).toEqual([-122.5, 37]);
    const client = await Raw.open(broker.url, { token: valid });
    await client.ask({ op: 'hello' });

    const { status, stdout, stderr } = await broker.stop(signal);
    expect([status, jsonLines(stdout)]).toEqual([0, [{ id: 'one', url: broker.url, port }]]);
    expect(await client.closed).toEqual({ status: 1001, reason: 'draining' });
    expect(jsonLines(stderr).at(-1)).toMatchObject({ level: 'info', msg: 'stopped' });
    for (const secret of [jwtSecret, meshSecret, valid]) expect(stderr).not.toContain(secret);
  });

  it.each([
    [['--port', 'http'], /"port" must be a whole number/],
    [['--position=1'], /"position/],
    [['--limit', 'conections=1'], /Did you mean "connections"/],
    [['--log-level', 'loud'], /log level must be one of/],
    [['--journal-retention', '1h'], /"journal.url" is needed/],
  ])('takes %j for wrong usage', async (args, message) => {
    await expect(run(serveCommand(), args)).rejects.toMatchObject({
      exitCode: 2,
      message: expect.stringMatching(message),
    });
  });

  it('takes a port in use for a failure', async () => {
    const failure = await run(serveCommand(), ['--port', String((await listen()).port)]).catch(
      (error) => error,
    );
    expect([failure.exitCode, failure.message]).toEqual([
      undefined,
      expect.stringMatching(/the port is in use/),
    ]);
  });
});

describe('rangecast token', () => {
  it('prints a token that a broker accepts, signed by a flag before a variable', async () => {
    vi.stubEnv('RANGECAST_JWT_SECRET_FILE', 'absent');
    const write = vi.spyOn(process.stdout, 'write').mockReturnValue(true);
    const claims = ['--publish', 'a', '--publish', 'b.*', '--filter', 'x > 1', '--ttl', '2h'];
    await run(tokenCommand(), [...claims, '--jwt-secret', jwtSecret]);
    const grant = await authenticator({ jwtSecret })(write.mock.calls[0][0].trim());
    expect(['a', 'b.c', 'c'].map((stream) => grant.allows('publish', stream))).toEqual([true, true, false]);
    expect([1, 2].map((x) => matches(grant.confinement('publish', 'a'), { x }))).toEqual([false, true]);
    expect(Math.round((grant.expires - Date.now()) / 3_600_000)).toBe(2);
  });

  it('names the issuer and the audience that brokers ask for', async () => {
    vi.stubEnv('RANGECAST_JWT_ISSUER', 'us');
    const write = vi.spyOn(process.stdout, 'write').mockReturnValue(true);
    await run(tokenCommand(), ['--monitor', '--jwt-audience', 'fleet', '--jwt-secret', jwtSecret]);
    const check = (jwtAudience: string) =>
      authenticator({ jwtSecret, jwtIssuer: 'us', jwtAudience })(write.mock.calls[0][0].trim());
    expect((await check('fleet')).monitor).toBe(true);
    await expect(check('billing')).rejects.toThrow(/"aud"/);
  });

  it('confines the token to every --filter', async () => {
    const write = vi.spyOn(process.stdout, 'write').mockReturnValue(true);
    const filters = ['--filter', "tenant = 'a'", '--filter', '{"x": [1, 2]}'];
    await run(tokenCommand(), ['--subscribe', 's', ...filters, '--jwt-secret', jwtSecret]);
    const grant = await authenticator({ jwtSecret })(write.mock.calls[0][0].trim());
    const sees = (tenant, x) => matches(grant.confinement('subscribe', 's'), { tenant, x });
    expect([sees('a', 1), sees('b', 1), sees('a', 3)]).toEqual([true, false, false]);
  });

  it('gives a stream every filter that applies to it, whatever the order of the flags', async () => {
    const write = vi.spyOn(process.stdout, 'write').mockReturnValue(true);
    const grants = [
      '--subscribe',
      '*',
      '--subscribe',
      'fleet.vans',
      '--publish',
      'fleet.v*',
      '--filter',
      'a = 1',
    ];
    const own = ['fleet.*=b = 1', 'fleet.vans=c = 1', 'fleet.vans={"d": 1}'].flatMap((text) => [
      '--stream-filter',
      text,
    ]);
    await run(tokenCommand(), [...grants, ...own, '--jwt-secret', jwtSecret]);
    const grant = await authenticator({ jwtSecret })(write.mock.calls[0][0].trim());
    const tested = (action, stream) =>
      [...'abcd']
        .filter((name) => !matches(grant.confinement(action, stream), { a: 1, b: 1, c: 1, d: 1, [name]: 0 }))
        .join('');
    expect(['other', 'fleet.bikes', 'fleet.vans'].map((stream) => tested('subscribe', stream))).toEqual([
      'a',
      'ab',
      'abcd',
    ]);
    expect(['fleet.vespas', 'fleet.vans'].map((stream) => tested('publish', stream))).toEqual(['ab', 'abcd']);
    expect(grant.allows('publish', 'fleet.bikes')).toBe(false);
  });

  it.each([
    [['--subscribe', 'vans', '--jwt-secret', jwtSecret, '--stream-filter', 'van=x > 1'], /"van", which no/],
    [['--subscribe', 'vans', '--jwt-secret', jwtSecret, '--stream-filter', 'x > 1'], /STREAM=FILTER/],
    [['--subscribe', 'vans', '--jwt-secret', jwtSecret, '--stream-filter', 'vans='], /empty/],
    [['--subscribe', 's', '--jwt-secret', jwtSecret, '--filter', 'x > 1', '--stream-filter', 's='], /empty/],
    [['--monitor', '--jwt-secret', jwtSecret, '--filter', '', '--filter', 'x > 1'], /empty text/],
    [['--jwt-secret', jwtSecret], /would grant nothing/],
    [['--monitor', '--jwt-secret', jwtSecret, '--jwt-private-key', 'key'], /Give one key/],
    [['--monitor', '--jwt-secret-file', 'absent'], /does not exist/],
    [['--monitor', '--jwt-secret', jwtSecret, '--ttl', 'long'], /--ttl must be/],
    [['--monitor', '--jwt-secret', jwtSecret, '--filter', ''], /"filter" is empty/],
    [['--monitor', '--jwt-secret', jwtSecret, '--filter', 'x >'], /column/],
  ])('takes %j for wrong usage', async (args, message) => {
    await expect(run(tokenCommand(), args)).rejects.toMatchObject({
      exitCode: 2,
      message: expect.stringMatching(message),
    });
  });
});
