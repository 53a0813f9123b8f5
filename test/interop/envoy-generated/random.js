// Seeded draws. Each case has a source of its own, so it can be made again without those before it.
import { createHash } from 'node:crypto';

export class Random {
  #key;
  #block = Buffer.alloc(0);
  #blocks = 0;

  constructor(key) {
    this.#key = key;
  }

  /** From 0 up to, and without, 1. */
  fraction() {
    if (this.#block.length === 0)
      this.#block = createHash('sha512').update(`${this.#key} ${this.#blocks++}`).digest();
    const value = this.#block.readUInt32BE();
    this.#block = this.#block.subarray(4);
    return value / 2 ** 32;
  }

  /** Both ends are included. */
  int(least, most) {
    return least + Math.floor(this.fraction() * (most - least + 1));
  }

  chance(odds = 0.5) {
    return this.fraction() < odds;
  }

  /** One of the choices. One that is a function is called. */
  pick(choices) {
    return settle(choices[this.int(0, choices.length - 1)]);
  }

  /** The value, or what the function gives; or else undefined, which a configuration leaves out. */
  maybe(value, odds = 0.5) {
    return this.chance(odds) ? settle(value) : undefined;
  }

  /** Some of the fields. A list stands for a choice among its items, and a function for its result. */
  fields(table, odds = 0.3) {
    const chosen = Object.entries(table).filter(() => this.chance(odds));
    const draw = (value) => (Array.isArray(value) ? this.pick(value) : settle(value));
    return Object.fromEntries(chosen.map(([key, value]) => [key, draw(value)]));
  }

  /** Some of the items, in their order. */
  some(items, odds = 0.5) {
    return items.filter(() => this.chance(odds));
  }

  list(least, most, make) {
    return Array.from({ length: this.int(least, most) }, (_, index) => make(index));
  }

  shuffle(items) {
    const ranked = items.map((item) => ({ item, rank: this.fraction() }));
    return ranked.sort((a, b) => a.rank - b.rank).map(({ item }) => item);
  }
}

function settle(value) {
  return typeof value === 'function' ? value() : value;
}
