/** Uses the map example's page, and works out from the published data what it should show. */

import type { Page } from 'playwright-core';
import { expect } from 'vitest';

export interface Place {
  lon: number;
  lat: number;
}
export type Aircraft = Place & { id: string; heading: number };

/** A marker: its key, its count or heading, and where it is in the window. */
interface Mark {
  key: string;
  label: number;
  x: number;
  y: number;
}

export const [WIDTH, HEIGHT] = [1200, 700];
export const PATIENCE = { timeout: 30_000 };
export const RADIANS = Math.PI / 180;
/** Leaflet rounds both the map's origin and each marker to whole pixels. */
const PIXELS_OFF = 1.5;

const mercator = (lat: number) => Math.log(Math.tan((45 + lat / 2) * RADIANS)) / RADIANS;
const byKey = (a: Mark, b: Mark) => (a.key < b.key ? -1 : 1);
const mean = (values: number[]) => values.reduce((a, b) => a + b) / values.length;

/** The window, in degrees that run on past ±180. */
export class Viewport {
  constructor(
    readonly west: number,
    readonly south: number,
    readonly east: number,
    readonly north: number,
  ) {}

  /** The same place in the copy of the world that starts at the west edge. */
  private unwrap(lon: number): number {
    return lon + 360 * Math.ceil((this.west - lon) / 360);
  }

  holds({ lon, lat }: Place): boolean {
    return this.unwrap(lon) <= this.east && lat >= this.south && lat <= this.north;
  }

  /** Out to whole cells. */
  snapped(width: number): Viewport {
    const down = (edge: number) => Math.floor(edge / width) * width;
    return new Viewport(down(this.west), down(this.south), -down(-this.east), -down(-this.north));
  }

  /** `area` says which copy of the world is meant, for a place that may be outside the window. */
  pixelOf({ lon, lat }: Place, area: Viewport = this) {
    const scale = WIDTH / (this.east - this.west);
    return { x: (area.unwrap(lon) - this.west) * scale, y: (mercator(this.north) - mercator(lat)) * scale };
  }

  placeAt(x: number, y: number): Place {
    const scale = WIDTH / (this.east - this.west);
    const lat = (2 * Math.atan(Math.exp((mercator(this.north) - y / scale) * RADIANS))) / RADIANS - 90;
    return { lon: this.west + x / scale, lat };
  }
}

export class Visitor {
  constructor(readonly page: Page) {}

  async drag(dx: number, dy: number): Promise<void> {
    const [x, y] = [(WIDTH - dx) / 2, (HEIGHT - dy) / 2];
    await this.page.mouse.move(x, y);
    await this.page.mouse.down();
    await this.page.mouse.move(x + dx, y + dy, { steps: 4 });
    await this.page.mouse.up();
  }

  /** By so many levels, with the map's buttons. */
  async zoom(levels: number): Promise<void> {
    for (let i = 0; i < Math.abs(levels); i++)
      await this.page.click(`.leaflet-control-zoom-${levels > 0 ? 'in' : 'out'}`);
  }

  async viewport(): Promise<Viewport> {
    const text = await this.page.evaluate(
      "import('/app.js').then(({ map }) => map.getBounds().toBBoxString())",
    );
    return new Viewport(...(JSON.parse(`[${text}]`) as [number, number, number, number]));
  }

  /** Waits until the page draws and counts exactly those of `all` that are in its window, and returns them. */
  async seesAircraft(all: Aircraft[]): Promise<Aircraft[]> {
    const viewport = await this.viewport();
    const inside = all.filter((aircraft) => viewport.holds(aircraft));
    const marks = inside.map((each) => ({
      key: each.id,
      label: each.heading + 0,
      ...viewport.pixelOf(each),
    }));
    await this.sees(marks, `${inside.length.toLocaleString('en')} aircraft in view`);
    return inside;
  }

  /** The same for whole cells of this width. It returns the aircraft in them. */
  async seesCells(all: Aircraft[], width: number): Promise<Aircraft[]> {
    const viewport = await this.viewport();
    const area = viewport.snapped(width);
    const inside = all.filter((aircraft) => area.holds(aircraft));
    const cells = new Map<string, Aircraft[]>();
    for (const each of inside) {
      const key = JSON.stringify([each.lon, each.lat].map((value) => Math.floor(value / width) * width));
      cells.set(key, [...(cells.get(key) ?? []), each]);
    }
    const marks = Array.from(cells, ([key, members]) => {
      const place = { lon: mean(members.map(({ lon }) => lon)), lat: mean(members.map(({ lat }) => lat)) };
      return { key, label: members.length, ...viewport.pixelOf(place, area) };
    });
    await this.sees(marks, `${inside.length.toLocaleString('en')} aircraft in ${cells.size} cells`);
    return inside;
  }

  /** Whether the base layer has painted land at a place in the window. Undefined if it has no tile there. */
  async isLand(place: Place): Promise<boolean | undefined> {
    return this.page.$$eval(
      'canvas.leaflet-tile',
      (tiles: HTMLCanvasElement[], { x, y }) => {
        for (const tile of tiles) {
          const { left, top, right, bottom } = tile.getBoundingClientRect();
          if (x < left || x >= right || y < top || y >= bottom) continue;
          return tile.getContext('2d')?.getImageData(x - left, y - top, 1, 1).data[3] === 255;
        }
      },
      (await this.viewport()).pixelOf(place),
    );
  }

  async marks(): Promise<Mark[]> {
    const marks = await this.page.$$eval('.leaflet-marker-icon', (icons: HTMLElement[]) =>
      icons.map((icon) => {
        const face = icon.firstChild as HTMLElement;
        const { x, y, width, height } = face.getBoundingClientRect();
        const label = Number.parseFloat(face.textContent || face.style.rotate);
        return { key: icon.dataset.key as string, label, x: x + width / 2, y: y + height / 2 };
      }),
    );
    return marks.sort(byKey);
  }

  private async sees(expected: Mark[], heading: string): Promise<void> {
    const places = new Map(expected.map((mark) => [mark.key, mark]));
    const drawn = async () =>
      (await this.marks()).map((mark) => {
        const { x, y } = places.get(mark.key) ?? mark;
        return Math.max(Math.abs(x - mark.x), Math.abs(y - mark.y)) <= PIXELS_OFF ? { ...mark, x, y } : mark;
      });
    await expect.poll(drawn, PATIENCE).toEqual(expected.toSorted(byKey));
    await expect.poll(() => this.page.textContent('#count'), PATIENCE).toBe(heading);
  }
}
