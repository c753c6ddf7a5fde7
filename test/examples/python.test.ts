import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, expect, it, onTestFinished } from 'vitest';
import { Raw, serve, until } from '../server/harness.js';
import { BrokerProcess, jsonLines, NodeProcess, stopProcesses } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';

const program = findProgram('python3');
const python = (args: string[], input?: string) => new NodeProcess(['-B', ...args], { program, input });
const example = (name: string, ...args: string[]) => python([`examples/python/${name}.py`, ...args]);
const printed = ({ stdout }: NodeProcess) => jsonLines(stdout);
const linesOf = ({ stdout }: NodeProcess) => stdout.split('\n').length - 1;

describeWith('python3')('Python', () => {
  afterEach(stopProcesses);

  it('publishers and subscribers lose and repeat nothing when their broker is killed', async () => {
    const folder = mkdtempSync(join(tmpdir(), 'rangecast-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const journal = join(folder, 'journal');
    const survivor = await serve({ journal: { url: journal } });
    const doomed = await BrokerProcess.start(['--journal', journal, '--join', survivor.url]);
    const plain = ['plain', 'n >= 0', '--cursor-file', join(folder, 'cursor')];
    const subscribers = [plain, ['keyed', '--cbor']].map((args) =>
      example('subscribe', ...args, '--url', doomed.url),
    );
    const publishers = [
      ['plain', '--cbor'],
      ['keyed', '--key', 'id'],
    ].map((args) => example('publish', ...args, '--url', doomed.url));
    await Promise.all(subscribers.map((each) => each.waitFor('stderr', /subscribed/)));
    let sent = 0;
    const feed = () => {
      const lines = Array.from({ length: 20 }, () => `{"id": ${sent % 7}, "n": ${sent++}}\n`).join('');
      for (const { child } of publishers) child.stdin.write(lines);
    };
    const flow = setInterval(() => subscribers.every((each) => sent - linesOf(each) < 300) && feed(), 5);
    onTestFinished(() => clearInterval(flow));
    const reach = (count: number) =>
      Promise.all(subscribers.map((each) => each.until(`${count} events`, () => linesOf(each) >= count)));

    await reach(500);
    // Frozen first, so that each publisher has a batch that is never answered.
    doomed.signal('SIGSTOP');
    feed();
    await doomed.stop('SIGKILL');
    await reach(sent + 100);
    clearInterval(flow);
    for (const { child } of publishers) child.stdin.end();
    for (const { exited } of publishers)
      expect(await exited).toMatchObject({ status: 0, stdout: `{"published": ${sent}}\n` });
    await reach(sent);

    const all = Array.from({ length: sent }, (_, n) => ({ id: n % 7, n }));
    const byKey = (events) => events.toSorted((a, b) => a.id - b.id);
    expect(printed(subscribers[0])).toEqual(all);
    expect(byKey(printed(subscribers[1]))).toEqual(byKey(all));
    for (const { stderr } of [...subscribers, ...publishers]) {
      expect(stderr).toContain(`lost ${doomed.url}`);
      expect(stderr).not.toContain('gap');
    }

    await subscribers[0].stop('SIGINT');
    await python(['examples/python/publish.py', 'plain', '--url', survivor.url], '{"n": 0.5}').exited;
    const restarted = example('subscribe', ...plain, '--url', survivor.url);
    await restarted.waitFor('stdout', /0\.5/);
    expect([restarted.stdout, restarted.stderr.includes('gap')]).toEqual(['{"n": 0.5}\n', false]);
  });

  it('is told of a NaN, and does not wait', async () => {
    const { url } = await serve();
    const { status, stderr } = await python(['examples/python/publish.py', 's', '--url', url], '{"alt": NaN}')
      .exited;
    expect(status).toBe(1);
    expect(stderr).toMatch(/^bad_event: Attribute "alt" .* is NaN.* Send null/);
  });

  it('has its values read as cbor2 writes them, with each of its options', async () => {
    const { url } = await serve();
    const raw = await Raw.open(url);
    await raw.ask({ op: 'sub', stream: 's' });
    const script = `
import asyncio, cbor2, datetime as dt, decimal, uuid, websockets
place = {"city": "Zürich", "tags": {"cold"}}
many = [f"name-{i}" for i in range(300)]
event = {
    "at": dt.datetime(2026, 1, 5, 10, 0, 0, 123456, dt.timezone.utc), "price": decimal.Decimal("-0.050"),
    "id": uuid.UUID(int=255), "big": -2**70, "half": 1.5, "from": place, "to": place, 7: many + many,
}
async def main():
    async with websockets.connect("${url}", subprotocols=["rangecast.cbor"]) as socket:
        for option in ["", "canonical", "datetime_as_timestamp", "value_sharing", "string_referencing"]:
            if option == "string_referencing":
                # cbor2 5.4 leaves a time's text out of the numbering, and misreads that itself.
                event["at"] = event["at"].isoformat().replace("+00:00", "Z")
            message = {"op": "pub", "id": 1, "stream": "s", "events": [event]}
            await socket.send(cbor2.dumps(message, **({option: True} if option else {})))
            print(cbor2.loads(await socket.recv()))
asyncio.run(main())`;
    expect((await python(['-c', script]).exited).stdout).toBe("{'op': 'ok', 'id': 1}\n".repeat(5));
    await until(() => raw.events.length === 5);
    const place = { city: 'Zürich', tags: ['cold'] };
    const many = Array.from({ length: 300 }, (_, i) => `name-${i}`);
    const event = {
      at: '2026-01-05T10:00:00.123456Z',
      price: -0.05,
      id: '00000000-0000-0000-0000-0000000000ff',
      big: -(2 ** 70),
      half: 1.5,
      from: place,
      to: place,
      7: [...many, ...many],
    };
    expect(raw.events).toEqual(Array(5).fill(event));
    expect(raw.text).toMatch(/"price":-0.050,.*"big":-1180591620717411303424,/);
  });
});
