// The window is the subscription: the page holds the aircraft inside it, and no others.
import { steer, toPlace } from './camera.js';
import { painter } from './draw.js';

const element = (id) => document.getElementById(id);
const show = (id, text) => element(id).replaceChildren(text);
const complain = (error) => show('trouble', error.message);

const { broker, outlines } = await (await fetch('setup.json')).json();
// Every broker serves the client library. With a bundler, import 'rangecast/client' instead.
const { connect } = await import(new URL('/client.js', broker.replace(/^ws/, 'http')));
const client = await connect(broker, {
  onState: (state) => show('trouble', state === 'connected' ? '' : `The client is ${state}.`),
  onError: complain,
});

/** `wrap` is an ordinary range, unless its west end is the greater: then it crosses the 180th meridian. */
function viewport() {
  const northWest = toPlace(0, 0);
  const southEast = toPlace(innerWidth, innerHeight);
  return { lon: { wrap: [northWest.lon, southEast.lon] }, lat: [southEast.lat, northWest.lat] };
}

const changes = { enter: 0, move: 0, exit: 0 };
export const view = await client.track('aircraft', viewport(), { onChange: (change) => changes[change]++ });

const paint = painter(element('map'), outlines);
let pin;
let frame;

function render() {
  cancelAnimationFrame(frame);
  frame = requestAnimationFrame(() => {
    paint(view, pin);
    const { lon, lat } = viewport();
    const range = (ends) => `[${ends.map((end) => end.toFixed(1)).join(', ')}]`;
    show('count', view.size.toLocaleString('en'));
    show('filter', `lon: { wrap: ${range(lon.wrap)} }\nlat: ${range(lat)}`);
    show('changes', `${changes.enter} entered, ${changes.move} moved, ${changes.exit} left`);
  });
}

/** Asks the whole mesh, so it also finds aircraft outside the window. */
async function findNearest(place) {
  const nearest = { to: place, k: 5, metric: 'sphere' };
  const { events, distances } = await client.query('aircraft', {}, { nearest });
  pin = { ...place, ids: events.map(({ id }) => id) };
  const items = pin.ids.map((id, i) => {
    const item = document.createElement('li');
    item.textContent = `${id}: ${Math.round(distances[i] / 1000)} km`;
    return item;
  });
  element('nearest').replaceChildren(...items);
  render();
}

steer(element('map'), {
  onMove() {
    // Safe on every pointer event: of the updates that wait their turn, only the last is sent.
    view.update(viewport()).catch(complain);
    render();
  },
  onClick: (place) => findNearest(place).catch(complain),
});
view.subscribe(render);
render();
