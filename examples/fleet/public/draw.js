// Draws the page, in metres from the depot. Nothing here knows of rangecast.
const CENTRE = { lon: 13.4, lat: 52.52 };
const METRES_PER_DEGREE = 111_195;
const LISTED_VISITS = 20;

const element = (id) => document.getElementById(id);
const markers = new Map();

const project = (lon, lat) => [
  (lon - CENTRE.lon) * METRES_PER_DEGREE * Math.cos((CENTRE.lat * Math.PI) / 180),
  (CENTRE.lat - lat) * METRES_PER_DEGREE,
];

function add(parent, tag, attributes = {}) {
  const shape = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  return parent.appendChild(shape);
}

export const show = (id, text) => element(id).replaceChildren(text);

export function drawDepots({ features }) {
  for (const { id, geometry } of features) {
    const corners = geometry.coordinates[0].map(([lon, lat]) => project(lon, lat));
    add(element('depots'), 'polygon', { points: corners.join(' ') });
    add(element('depots'), 'text', { x: corners[0][0] + 40, y: corners[0][1] - 50 }).append(id);
  }
}

export function drawVan(change, van, key) {
  if (change === 'enter') {
    const marker = add(element('vans'), 'g', { 'data-tenant': van.tenant });
    add(marker, 'circle', { r: 55 });
    add(marker, 'text', { x: 90, y: 35 }).append(`${key} ${van.tenant}`);
    markers.set(key, marker);
  }
  if (change === 'exit') {
    markers.get(key).remove();
    markers.delete(key);
  } else {
    const [x, y] = project(van.lon, van.lat);
    markers.get(key).style.transform = `translate(${x}px, ${y}px)`;
  }
  show('count', `${markers.size} ${markers.size === 1 ? 'van' : 'vans'}`);
}

export function listVisit(time, text) {
  const item = document.createElement('li');
  item.textContent = `${time.toLocaleTimeString('en-GB')} ${text}`;
  element('visits').prepend(item);
  element('visits').children[LISTED_VISITS]?.remove();
}
