// A Mercator map that repeats to the east and west, and the gestures that move it.

const RADIANS = Math.PI / 180;
const MAX_SCALE = 400;

/** Mercator's y, in degrees of longitude: 180 is about 85° north. */
export const toY = (lat) => Math.asinh(Math.tan(lat * RADIANS)) / RADIANS;
const toLat = (y) => Math.atan(Math.sinh(y * RADIANS)) / RADIANS;
/** The same longitude within ±180. */
export const wrap = (lon) => lon - 360 * Math.round(lon / 360);
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

/** The centre of the window, and its pixels per degree of longitude. */
export const camera = { lon: -136, y: toY(38), scale: innerWidth / 150 };

export function toScreen({ lon, lat }) {
  return [
    innerWidth / 2 + wrap(lon - camera.lon) * camera.scale,
    innerHeight / 2 - (toY(lat) - camera.y) * camera.scale,
  ];
}

export function toPlace(x, y) {
  return {
    lon: wrap(camera.lon + (x - innerWidth / 2) / camera.scale),
    lat: toLat(camera.y - (y - innerHeight / 2) / camera.scale),
  };
}

/** Pans by some pixels, and zooms by a factor about the centre. */
function move(dx, dy, zoom = 1) {
  camera.lon = wrap(camera.lon + dx / camera.scale);
  camera.y = clamp(camera.y - dy / camera.scale, -150, 150);
  // Less than one whole turn is in view, so the window's two edges never name the same meridian.
  camera.scale = clamp(camera.scale * zoom, innerWidth / 359, MAX_SCALE);
}

export function steer(canvas, { onMove, onClick }) {
  let dragged = 0;
  let last;
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    [dragged, last] = [0, event];
  };
  canvas.onpointermove = (event) => {
    if (!canvas.hasPointerCapture(event.pointerId) || event.pointerId !== last.pointerId) return;
    const [dx, dy] = [last.x - event.x, last.y - event.y];
    [dragged, last] = [dragged + Math.hypot(dx, dy), event];
    move(dx, dy);
    onMove();
  };
  canvas.onclick = ({ x, y }) => dragged < 4 && onClick(toPlace(x, y));
  canvas.onwheel = (event) => {
    event.preventDefault();
    // The place under the pointer stays there.
    const [dx, dy] = [event.x - innerWidth / 2, event.y - innerHeight / 2];
    move(dx, dy, 2 ** (-event.deltaY / 400));
    move(-dx, -dy);
    onMove();
  };
  addEventListener('resize', () => {
    move(0, 0);
    onMove();
  });
}
