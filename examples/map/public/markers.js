// Keeps one Leaflet marker for each aircraft or cell of a view.
import * as L from 'leaflet';

export class Markers {
  /** The keys of the aircraft to highlight. */
  picked = new Set();
  #map;
  #drawn = new Map();

  constructor(map) {
    this.#map = map;
  }

  /** `values` is a live view, or anything else that reads like a Map. */
  show(values) {
    for (const [key, marker] of this.#drawn) {
      if (values.has(key)) continue;
      marker.remove();
      this.#drawn.delete(key);
    }
    const centre = this.#map.getCenter().lng;
    for (const [key, value] of values) {
      const { lon, lat } = value.mean ?? value;
      // Leaflet's longitudes run on past ±180. This is the copy of the world that is on screen.
      const place = L.latLng(lat, lon + 360 * Math.round((centre - lon) / 360));
      const marker = this.#drawn.get(key) ?? this.#add(key, place, value.cell ? 'cell' : 'aircraft');
      if (!marker.getLatLng().equals(place)) marker.setLatLng(place);
      const face = marker.getElement().firstChild;
      if (value.cell) {
        face.textContent = value.count;
        face.style.width = `${18 + 9 * Math.log10(value.count)}px`;
      } else {
        face.style.rotate = `${value.heading}deg`;
        face.classList.toggle('picked', this.picked.has(key));
      }
    }
  }

  #add(key, place, className) {
    const icon = L.divIcon({ className, html: document.createElement('span'), iconSize: [0, 0] });
    const marker = L.marker(place, { icon, interactive: false, keyboard: false }).addTo(this.#map);
    marker.getElement().dataset.key = key;
    this.#drawn.set(key, marker);
    return marker;
  }
}
