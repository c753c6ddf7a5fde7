// Joins the map, the panel and the live data.
import * as L from 'leaflet';
import { baseLayer } from './base-layer.js';
import { openLive } from './live.js';
import { Markers } from './markers.js';

/** From this zoom on, the map shows each aircraft. */
const AIRCRAFT_ZOOM = 6;
const WORLD_PIXELS = 256;

const element = (id) => document.getElementById(id);
const show = (id, text) => element(id).replaceChildren(text);
const complain = (error) => show('trouble', error.message);

const { broker, outlines } = await (await fetch('setup.json')).json();
const animate = !matchMedia('(prefers-reduced-motion)').matches;
export const map = L.map('map', { maxZoom: 9, inertia: animate, zoomAnimation: animate });
// A marker is in one place, so the window must not show the world twice.
const limitZoom = () => map.setMinZoom(Math.max(1, Math.ceil(Math.log2(map.getSize().x / WORLD_PIXELS))));
map.setView([35, -140], 3).on('resize', limitZoom).addLayer(baseLayer(outlines));
limitZoom();

const markers = new Markers(map);
let view;
let renderDue = false;

function render() {
  if (renderDue || view === undefined) return;
  renderDue = true;
  requestAnimationFrame(() => {
    renderDue = false;
    markers.show(view);
    const cells = view.snapshot().filter((value) => value.cell);
    const count = cells.length > 0 ? cells.reduce((sum, { count }) => sum + count, 0) : view.size;
    const where = cells.length > 0 ? `${cells.length} ${cells.length > 1 ? 'cells' : 'cell'}` : 'view';
    show('count', `${count.toLocaleString('en')} aircraft in ${where}`);
  });
}

const live = await openLive(broker, {
  onView(changed) {
    view = changed;
    render();
  },
  onState(state) {
    const offline = state === 'reconnecting' || state === 'closed';
    element('offline').hidden = !offline;
    document.body.classList.toggle('offline', offline);
  },
  onError: complain,
});

function look() {
  const bounds = map.getBounds();
  const bbox = [bounds.getWest(), bounds.getSouth(), bounds.getEast(), bounds.getNorth()];
  const zoom = Math.round(map.getZoom());
  // A cell is 64 pixels wide. Its width divides 180°, so none lies across that meridian.
  live.look(bbox, zoom < AIRCRAFT_ZOOM ? 90 / 2 ** zoom : undefined);
  show('bounds', `bbox: [${bbox.map((edge) => edge.toFixed(1)).join(', ')}]`);
  render();
}

async function listNearest({ lng, lat }) {
  const { events, distances } = await live.nearest({ lon: lng, lat });
  const items = events.map(({ id }, i) => {
    const item = document.createElement('li');
    item.textContent = `${id}: ${Math.round(distances[i] / 1000)} km`;
    return item;
  });
  element('nearest').replaceChildren(...items);
  markers.picked = new Set(events.map(({ id }) => id));
  render();
}

map.on('move moveend', look);
map.on('click', ({ latlng }) => listNearest(latlng.wrap()).catch(complain));
look();
