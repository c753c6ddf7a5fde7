import type { Axis } from '../filter/box.js';
import { Picker } from './picker.js';

/** Reads events' coordinates on some axes. */
export class AxisReader {
  private static readonly byAxes = new WeakMap<readonly Axis[], AxisReader>();
  /** Room for one event's coordinates. */
  readonly values: Float64Array;
  private readonly picker: Picker;
  private readonly slots: number[];
  private readonly isTime: boolean[];

  /** Readers are kept by the identity of `axes`, which must not change afterwards. */
  static of(axes: readonly Axis[]): AxisReader {
    let reader = AxisReader.byAxes.get(axes);
    if (reader === undefined) {
      reader = new AxisReader(axes);
      AxisReader.byAxes.set(axes, reader);
    }
    return reader;
  }

  private constructor(axes: readonly Axis[]) {
    const paths = axes.map((axis) => axis.attribute);
    this.values = new Float64Array(axes.length);
    this.picker = Picker.of(paths);
    this.slots = paths.map((path) => this.picker.slotFor(path));
    this.isTime = axes.map((axis) => axis.kind === 'time');
  }

  /** Reads the event at `start` into `out`, from `index` on, and returns the offset after it. */
  read(bytes: Buffer, start: number, out: Float64Array, index: number): number {
    const { picker, slots, isTime } = this;
    const end = picker.pick(bytes, start);
    for (let i = 0; i < slots.length; i++) {
      if (isTime[i]) out[index + i] = picker.instant(bytes, slots[i]);
      else out[index + i] = picker.numbers[slots[i]];
    }
    return end;
  }
}
