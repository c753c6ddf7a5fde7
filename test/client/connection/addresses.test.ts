import { expect, it } from 'vitest';
import { Addresses, parseUrls } from '../../../src/client/connection/addresses.js';

it("keeps the slash of a proxy's path only", () => {
  const urls = [
    'https://a.test/live/',
    'a.test/live',
    'a.test:7400/',
    'a.test/?token=t',
    'a.test/workers/1/',
  ];
  expect(parseUrls(urls)).toEqual([
    'wss://a.test/live/',
    'ws://a.test/live',
    'ws://a.test:7400',
    'ws://a.test/?token=t',
    'ws://a.test/workers/1',
  ]);
});

it('tries a proxy after each of the brokers behind it', () => {
  const proxy = 'ws://proxy.test/live/';
  const addresses = new Addresses([proxy], () => 0);
  addresses.learn(['ws://a.test', 'ws://b.test', 'ws://proxy.test/live']);
  const tried = Array.from({ length: 4 }, () => {
    addresses.moveOn();
    return addresses.current;
  });
  expect(tried).toEqual(['ws://a.test', proxy, 'ws://b.test', proxy]);
});
