// All that the page asks of rangecast.
import { drawDepots, drawVan, listVisit, show } from './draw.js';

const load = async (name) => (await fetch(name)).json();
const complain = ({ code, message }) =>
  show(
    'trouble',
    code === 'unauthorized' && !location.hash ? 'Add # and your token to the address.' : message,
  );

async function start() {
  const { lon, lat } = drawDepots(await load('depots.geojson'));
  const broker = new URL((await load('setup.json')).broker, location.href);
  // Every broker serves the client library. A bundler would take it from 'rangecast/client'.
  const { connect } = await import(new URL('client.js', broker));
  const client = await connect(broker, {
    // A browser sends no server what follows the #, so the token is in no access log.
    token: location.hash.slice(1) || undefined,
    onState: (state) => show('state', state),
    onError: complain,
    onGap: ({ stream, reason }) => listVisit(new Date(), `${stream} may have a gap (${reason})`),
  });

  await client.track('vans', { lon, lat }, drawVan);
  await client.subscribe('visits', {}, ({ time, key, change, fence }) =>
    listVisit(new Date(time), `${key} ${change} ${fence}`),
  );
}

addEventListener('hashchange', () => location.reload());
start().catch(complain);
