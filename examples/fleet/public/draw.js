// Draws the page, around the depots. Nothing here knows of rangecast.
const METRES_PER_DEGREE = 111_195;
/** In the units of the drawing, from its centre: how far the depots may reach, and how far vans are wanted. */
const DEPOTS_REACH = 1500;
const VANS_REACH = 6000;
const LISTED_VISITS = 20;

const element = (id) => document.getElementById(id);
const markers = new Map();

let centre;
/** Units of the drawing for a degree east, and for one north. A unit is a metre, unless the depots need more room. */
let scale;

const project = (lon, lat) => [(lon - centre[0]) * scale[0], (centre[1] - lat) * scale[1]];

/** The lists of positions in GeoJSON coordinates of any depth. A point is a list of one. */
function outlinesOf(coordinates) {
  if (typeof coordinates[0] === 'number') return [[coordinates]];
  return typeof coordinates[0]?.[0] === 'number' ? [coordinates] : coordinates.flatMap(outlinesOf);
}

function frame(positions) {
  const ranges = [0, 1].map((axis) => positions.map((position) => position[axis]).sort((a, b) => a - b));
  centre = ranges.map((range) => (range[0] + range.at(-1)) / 2);
  const metres = [METRES_PER_DEGREE * Math.cos((centre[1] * Math.PI) / 180), METRES_PER_DEGREE];
  const reach = Math.max(...ranges.map((range, axis) => (range.at(-1) - centre[axis]) * metres[axis]));
  scale = metres.map((length) => length * Math.min(1, DEPOTS_REACH / reach));
}

function add(parent, tag, attributes = {}) {
  const shape = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  return parent.appendChild(shape);
}

export const show = (id, text) => element(id).replaceChildren(text);

/** Centres the drawing on the depots, and returns the ranges of `lon` and `lat` around them. */
export function drawDepots({ features }) {
  const depots = features.map(({ id, properties, geometry }) => ({
    name: id ?? properties?.name ?? '',
    outlines: outlinesOf(geometry?.coordinates ?? []),
  }));
  frame(depots.flatMap(({ outlines }) => outlines.flat()));
  for (const { name, outlines } of depots) {
    for (const [i, outline] of outlines.entries()) {
      const corners = outline.map(([lon, lat]) => project(lon, lat));
      const [x, y] = corners[0];
      if (corners.length === 1) add(element('depots'), 'circle', { cx: x, cy: y, r: 90 });
      else add(element('depots'), 'polygon', { points: corners.join(' ') });
      if (i === 0) add(element('depots'), 'text', { x: x + 40, y: y - 50 }).append(name);
    }
  }
  const [lon, lat] = centre.map((middle, axis) =>
    [-1, 1].map((side) => middle + (side * VANS_REACH) / scale[axis]),
  );
  return { lon, lat };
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
