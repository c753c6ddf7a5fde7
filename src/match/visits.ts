import type { Leaves } from './leaves.js';
import type { Leaf } from './split.js';

/**
 * The leaves that some events have to search. Listing them first lets `warm` ask for all their memory at
 * once, where searching each as it is found would wait for one cache miss after another.
 */
export class Visits {
  count = 0;
  /** What `add` files under: the event's row, and the group of boxes. */
  row = 0;
  group = 0;
  /** Three numbers for each visit: row, group and leaf. */
  fields = new Int32Array(3 * 256);
  readonly stores: Leaves[] = [];
  /** Never read. It keeps the compiler from dropping the loads. */
  residue = 0;

  add(store: Leaves, leaf: Leaf): void {
    const at = 3 * this.count;
    if (at === this.fields.length) this.grow();
    this.fields[at] = this.row;
    this.fields[at + 1] = this.group;
    this.fields[at + 2] = leaf;
    this.stores[this.count++] = store;
  }

  warm(): void {
    const { fields, stores, count } = this;
    let residue = 0;
    for (let i = 0; i < count; i++) residue ^= stores[i].touch(fields[3 * i + 2]);
    this.residue = residue & 1;
  }

  private grow(): void {
    const larger = new Int32Array(2 * this.fields.length);
    larger.set(this.fields);
    this.fields = larger;
  }
}
