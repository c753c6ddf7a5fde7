import iconv from 'iconv-lite';
import { expect, test } from 'vitest';
import { eventsAfterEachChunk, read, readPipe } from './read.js';

const DRIVE = `<?xml version="1.0" encoding="UTF-8"?>
<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1" xmlns:x="urn:x">
  <metadata><name>Monday</name><time>2026-01-05T08:00:00Z</time></metadata>
  <wpt lat="47.37" lon="8.54"><name>007</name><desc><![CDATA[<Zürich>]]> &amp; co</desc>
    <link href="a"><text>Site</text></link></wpt>
  <rte><rtept lon='-0.5' lat='51'/></rte>
  <trk><name>van-1</name><trkseg>
    <trkpt lat="47.1" lon="8.1">
      <ele>408.5</ele><time>2026-01-05T10:00:00Z</time>
      <extensions><x:TrackPointExtension><x:speed>12.5</x:speed></x:TrackPointExtension></extensions>
    </trkpt>
  </trkseg><trkseg><trkpt lat="47.2" lon="8.2"/></trkseg></trk>
</gpx>
`;
const EVENTS = [
  { lat: 47.37, lon: 8.54, name: '007', desc: '<Zürich> & co' },
  { lat: 51, lon: -0.5, route: '1' },
  { lat: 47.1, lon: 8.1, ele: 408.5, time: '2026-01-05T10:00:00Z', speed: 12.5, track: 'van-1' },
  { lat: 47.2, lon: 8.2, track: 'van-1' },
];

test.each([1, 65536])('each point is an event (chunks of %i)', async (size) => {
  const latin = iconv.encode(DRIVE.replace('UTF-8', 'ISO-8859-1'), 'latin1');
  for (const content of [DRIVE, latin]) {
    const expected = { events: EVENTS, lines: [4, 6, 8, 12], bad: [], notes: [], fatal: undefined };
    expect(await readPipe(content, size)).toEqual(expected);
  }
});

test('--each chooses one kind of point', async () => {
  expect((await read(DRIVE, { each: 'trkpt' })).events).toEqual(EVENTS.slice(2));
  expect((await read(DRIVE, { each: 'trk' })).fatal).toMatch(/--each takes trkpt/);
});

test('a point comes out as soon as it ends', async () => {
  const chunks = ['<gpx version="1.1"><wpt lat="1" lon="2"/>', '<wpt lat="1" lon="2">', '</wpt></gpx>'];
  expect(await eventsAfterEachChunk(chunks)).toEqual([1, 1, 2]);
});

test.each(['', 'lat=""', 'lat="47,2"', 'lat="91"'])('a point with %j is a bad row', async (lat) => {
  const { events, bad } = await read(DRIVE.replace('lat="47.2"', lat));
  expect([events, bad]).toEqual([EVENTS.slice(0, 3), [expect.stringMatching(/^line 12: .*"lat"/)]]);
});

test.each([
  ['cut short', DRIVE.slice(0, DRIVE.indexOf('<ele>')), 2, /^line 9: not valid XML/],
  ['with a wrong end tag', DRIVE.replace('</ele>', '</e>'), 2, /^line 9: not valid XML/],
  ['that is KML', '<?xml version="1.0"?>\n<kml/>', 0, /^line 2: .*"kml".*only GPX/],
  ['nested without end', `<gpx >${'<a>'.repeat(1000)}`, 0, /nested over/],
  ['with a point without end', `<gpx ><wpt><desc>${'x'.repeat(5 << 20)}`, 0, /characters long/],
])('a file %s is refused after the points before the fault', async (_, text, count, message) => {
  expect(await read(text)).toMatchObject({
    events: EVENTS.slice(0, count),
    fatal: expect.stringMatching(message),
  });
});

test('a table whose names are in angle brackets is a table', async () => {
  expect((await read('<ID>,<V>\na,1\n')).events).toEqual([{ '<ID>': 'a', '<V>': 1 }]);
});
