// Paints the map. Nothing here knows of rangecast.
import { camera, toScreen, toY, wrap } from './camera.js';

const DART = new Path2D('M0 -5 L3.2 4 L0 2.2 L-3.2 4 Z');

/** Returns a function that paints some aircraft, and lines from a pin to those that it found. */
export function painter(canvas, outlines) {
  const pen = canvas.getContext('2d');
  const land = trace(outlines.land);
  const borders = trace(outlines.borders);
  const dateLine = new Path2D('M180 -180 V180');

  function stroke(path, colour, width) {
    pen.strokeStyle = colour;
    pen.lineWidth = width;
    pen.stroke(path);
  }

  function paintWorld(turn) {
    pen.save();
    pen.translate(innerWidth / 2, innerHeight / 2);
    pen.scale(camera.scale, -camera.scale);
    pen.translate(turn - camera.lon, -camera.y);
    pen.fillStyle = '#1a2b3c';
    pen.fill(land, 'evenodd');
    stroke(borders, '#31485e', 1 / camera.scale);
    pen.setLineDash([4 / camera.scale]);
    stroke(dateLine, '#3d5a75', 1 / camera.scale);
    pen.restore();
  }

  function paintAircraft(aircraft, colour, size) {
    const [x, y] = toScreen(aircraft);
    pen.save();
    pen.translate(x, y);
    pen.rotate((aircraft.heading * Math.PI) / 180);
    pen.scale(size, size);
    pen.fillStyle = colour;
    pen.fill(DART);
    pen.restore();
  }

  return (view, pin) => {
    canvas.width = innerWidth * devicePixelRatio;
    canvas.height = innerHeight * devicePixelRatio;
    pen.scale(devicePixelRatio, devicePixelRatio);
    for (const turn of [-360, 0, 360]) paintWorld(turn);
    const size = Math.min(1.6, Math.sqrt(camera.scale) / 4);
    for (const aircraft of view.values()) paintAircraft(aircraft, '#6fd3ffb0', size);
    for (const id of pin?.ids ?? []) {
      const aircraft = view.get(id);
      if (aircraft === undefined) continue;
      const [x, y] = toScreen(aircraft);
      const dx = wrap(pin.lon - aircraft.lon) * camera.scale;
      stroke(new Path2D(`M${x} ${y} L${x + dx} ${toScreen(pin)[1]}`), '#ffc45799', 1);
      paintAircraft(aircraft, '#ffc457', 1.6 * size);
    }
  };
}

/** Lines as one path in Mercator degrees. Each step takes the short way, even past ±180. */
function trace(lines) {
  const path = new Path2D();
  for (const line of lines) {
    let x = line[0][0];
    path.moveTo(x, toY(line[0][1]));
    for (const [lon, lat] of line) {
      x += wrap(lon - x);
      path.lineTo(x, toY(lat));
    }
    // Antarctica's coast goes once round the world, and closes off the foot of the map.
    if (Math.abs(x - line[0][0]) > 359) for (const end of [x, line[0][0]]) path.lineTo(end, -1000);
  }
  return path;
}
