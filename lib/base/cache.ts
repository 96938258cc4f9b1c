/** Keeps what was used lately, up to a total weight. It forgets half at a time, so a hit costs one lookup. */
export class Cache<K, V> {
  private young = new Map<K, V>();
  private old = new Map<K, V>();
  private youngWeight = 0;
  private readonly capacity: number;
  private readonly weigh: (value: V) => number;

  constructor(capacity: number, weigh: (value: V) => number = () => 1) {
    this.capacity = capacity;
    this.weigh = weigh;
  }

  get(key: K): V | undefined {
    const fresh = this.young.get(key);
    if (fresh !== undefined) return fresh;
    const aged = this.old.get(key);
    if (aged !== undefined) this.set(key, aged);
    return aged;
  }

  set(key: K, value: V): void {
    if (this.youngWeight >= this.capacity / 2) {
      this.old = this.young;
      this.young = new Map();
      this.youngWeight = 0;
    }
    const replaced = this.young.get(key);
    this.youngWeight += this.weigh(value) - (replaced === undefined ? 0 : this.weigh(replaced));
    this.young.set(key, value);
  }

  delete(key: K): void {
    this.young.delete(key);
    this.old.delete(key);
  }
}
