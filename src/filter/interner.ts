/** Keeps one object for each content, for as long as something else holds it. */
export class Interner<T extends object> {
  private readonly byHash = new Map<number, WeakRef<T>>();
  private readonly registry = new FinalizationRegistry<number>((hash) => {
    // A newer object may have taken the place.
    if (this.byHash.get(hash)?.deref() === undefined) this.byHash.delete(hash);
  });

  /**
   * The known object that `isSame` accepts, or else a new one. Of two contents with one hash only the later
   * is found, which costs some sharing and keeps a look-up to one comparison.
   */
  intern(hash: number, isSame: (known: T) => boolean, make: () => T): T {
    const known = this.byHash.get(hash)?.deref();
    if (known !== undefined && isSame(known)) return known;
    const made = make();
    this.byHash.set(hash, new WeakRef(made));
    this.registry.register(made, hash);
    return made;
  }
}
