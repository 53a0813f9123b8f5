// Keeps the few best of many items, without holding or sorting them all.
import type { Some } from './shapes.js';

export class Shortlist<T> {
  private readonly best: { item: T; score: number }[] = [];
  total = 0;

  constructor(private readonly limit: number) {}

  /** Of equal scores, the earlier comes first. */
  offer(item: T, score: number): void {
    const { best, limit } = this;
    this.total++;
    let place = best.length;
    while (place > 0 && best[place - 1].score < score) place--;
    if (place === limit) return;
    best.splice(place, 0, { item, score });
    if (best.length > limit) best.pop();
  }

  map<U>(describe: (item: T) => U): Some<U> {
    return { items: this.best.map(({ item }) => describe(item)), total: this.total };
  }
}

export function firstOf<T>(items: readonly T[], limit: number): Some<T> {
  return { items: items.slice(0, limit), total: items.length };
}
