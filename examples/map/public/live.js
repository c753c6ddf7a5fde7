// All that the page asks of rangecast. Nothing here knows of Leaflet.
import { connect } from 'rangecast/client';

/** Cells of this width in degrees or, without one, the aircraft themselves. */
function request(bbox, width) {
  if (!width) return { bbox, options: { conflate: 250, fields: ['lon', 'lat', 'heading'] } };
  // Out to whole cells: their counts are then complete, and maps that show the same ones share the work.
  const snap = (edge, i) => (i < 2 ? Math.floor : Math.ceil)(edge / width) * width;
  const aggregate = { by: { lon: width, lat: width }, mean: ['lon', 'lat'] };
  return { bbox: bbox.map(snap), options: { aggregate } };
}

export async function openLive(url, { onView, onState, onError }) {
  const client = await connect(url, { keepTrying: true, onState, onError });
  let view, wanted, shown;
  let queue = Promise.resolve();

  async function catchUp() {
    if (JSON.stringify(wanted) === JSON.stringify(shown)) return;
    const { bbox, options } = wanted;
    const filter = { $within: { bbox } };
    const { aggregate } = options;
    if (view && !aggregate === !shown.options.aggregate) await view.update(filter, { aggregate });
    else {
      // A view holds values or cells for life. The old one stays on screen until the new one is full.
      const next = await client.track('aircraft', filter, options);
      view?.close();
      view = next;
      view.subscribe(() => onView(next));
      onView(next);
    }
    shown = { bbox, options };
  }

  return {
    /** Takes [west, south, east, north] as the map gives them, on every frame of a pan if you like. */
    look(bbox, cellWidth) {
      wanted = request(bbox, cellWidth);
      queue = queue.then(catchUp).catch(onError);
    },
    /** Asks the whole mesh, so it also finds aircraft outside the window. */
    nearest: (to) => client.query('aircraft', {}, { nearest: { to, k: 5, metric: 'sphere' } }),
  };
}
