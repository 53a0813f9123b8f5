// A radix tree that finds every key with which a text begins, or ends, in one pass over the text.

class Branch<T> {
  value: T | null = null;
  /** By the character at `depth`. */
  children: Map<number, Branch<T>> | null = null;

  constructor(
    /** Any key at or under it. Its first `depth` characters are the way here. */
    readonly key: string,
    readonly depth: number,
  ) {}
}

export class AffixTree<T> {
  private readonly root = new Branch<T>('', 0);

  constructor(private readonly side: 'start' | 'end') {}

  /** The key's value, which `create` makes if there is none. */
  obtain(key: string, create: () => T): T {
    let branch = this.root;
    while (branch.depth < key.length) {
      const code = this.codeAt(key, branch.depth);
      let child = branch.children?.get(code) ?? new Branch<T>(key, key.length);
      const shared = this.agreement(key, child, branch.depth);
      if (shared < child.depth) {
        const fork = new Branch<T>(key, shared);
        fork.children = new Map([[this.codeAt(child.key, shared), child]]);
        child = fork;
      }
      (branch.children ??= new Map()).set(code, child);
      branch = child;
    }
    return (branch.value ??= create());
  }

  /** Adds to `found` the value of each key that `text` has at the tree's side. */
  collect(text: string, found: T[]): void {
    let branch = this.root;
    for (;;) {
      if (branch.value !== null) found.push(branch.value);
      if (branch.children === null || branch.depth === text.length) return;
      const child = branch.children.get(this.codeAt(text, branch.depth));
      if (child === undefined || this.agreement(text, child, branch.depth + 1) < child.depth)
        return;
      branch = child;
    }
  }

  private codeAt(text: string, depth: number): number {
    return text.charCodeAt(this.side === 'start' ? depth : text.length - 1 - depth);
  }

  /** How far `text` follows the way to `branch`, given that it does up to `from`. */
  private agreement(text: string, branch: Branch<T>, from: number): number {
    const most = Math.min(text.length, branch.depth);
    let depth = from;
    while (depth < most && this.codeAt(text, depth) === this.codeAt(branch.key, depth)) depth++;
    return depth;
  }
}
