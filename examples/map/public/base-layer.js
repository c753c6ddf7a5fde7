// Land and borders as tiles that the page paints itself. Leaflet repeats tiles in every copy of the world.
import * as L from 'leaflet';

const RADIANS = Math.PI / 180;
const TILE_PIXELS = 256;
const CREDIT = 'Simulated positions. Data: BTS, FAA, Natural Earth, U.S. Census Bureau';

/** Mercator's y, in degrees of longitude: 180 is about 85° north. */
const toY = (lat) => Math.asinh(Math.tan(lat * RADIANS)) / RADIANS;

export function baseLayer(outlines) {
  const land = trace(outlines.land);
  const borders = trace(outlines.borders);
  const meridian = new Path2D('M180 -180 V180');
  const layer = L.gridLayer({ attribution: CREDIT, updateWhenIdle: false });

  layer.createTile = ({ x, y, z }) => {
    const tile = document.createElement('canvas');
    tile.width = tile.height = Math.round(TILE_PIXELS * devicePixelRatio);
    const pen = tile.getContext('2d');
    const degrees = 360 / 2 ** z;
    const scale = tile.width / degrees;
    const pixel = degrees / TILE_PIXELS;
    // An outline that crosses 180° runs on into the next copy.
    for (const turn of [-360, 0, 360]) {
      pen.setTransform(scale, 0, 0, -scale, (turn + 180 - x * degrees) * scale, (180 - y * degrees) * scale);
      pen.fillStyle = '#1a2b3c';
      pen.fill(land, 'evenodd');
      pen.lineWidth = pixel;
      pen.strokeStyle = '#31485e';
      pen.stroke(borders);
      pen.strokeStyle = '#5b7c9a';
      pen.stroke(meridian);
    }
    return tile;
  };
  return layer;
}

/** Lines as one path in Mercator degrees. Each step takes the short way, even past ±180. */
function trace(lines) {
  const path = new Path2D();
  for (const line of lines) {
    let x = line[0][0];
    path.moveTo(x, toY(line[0][1]));
    for (const [lon, lat] of line) {
      x = lon + 360 * Math.round((x - lon) / 360);
      path.lineTo(x, toY(lat));
    }
    // Antarctica's coast goes once round the world, and closes off the foot of the map.
    if (Math.abs(x - line[0][0]) > 359) for (const end of [x, line[0][0]]) path.lineTo(end, -1000);
  }
  return path;
}
