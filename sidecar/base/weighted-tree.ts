// Items in the order of their keys, each with a weight. Every operation takes logarithmic time.

export interface TreeItem {
  readonly key: number;
  /** Orders items whose keys are equal, and must then differ. */
  readonly tie: string;
  readonly weight: number;
}

interface Node<T> {
  readonly item: T;
  /** By chance. A parent's is above its children's, which keeps the tree balanced. */
  readonly rank: number;
  total: number;
  left: Node<T> | null;
  right: Node<T> | null;
}

function precedes(a: TreeItem, b: TreeItem): boolean {
  return a.key < b.key || (a.key === b.key && a.tie < b.tie);
}

function summed<T extends TreeItem>(node: Node<T>): Node<T> {
  node.total = node.item.weight + (node.left?.total ?? 0) + (node.right?.total ?? 0);
  return node;
}

function join<T extends TreeItem>(left: Node<T> | null, right: Node<T> | null): Node<T> | null {
  if (left === null || right === null) return left ?? right;
  if (left.rank > right.rank) left.right = join(left.right, right);
  else right.left = join(left, right.left);
  return summed(left.rank > right.rank ? left : right);
}

function insert<T extends TreeItem>(node: Node<T> | null, fresh: Node<T>): Node<T> {
  if (node === null) return fresh;
  const [near, far] = precedes(fresh.item, node.item)
    ? (['left', 'right'] as const)
    : (['right', 'left'] as const);
  const child = insert(node[near], fresh);
  node[near] = child.rank > node.rank ? child[far] : child;
  if (child.rank <= node.rank) return summed(node);
  child[far] = summed(node);
  return summed(child);
}

function remove<T extends TreeItem>(node: Node<T> | null, item: T): Node<T> | null {
  if (node === null) return null;
  if (node.item === item) return join(node.left, node.right);
  if (precedes(item, node.item)) node.left = remove(node.left, item);
  else node.right = remove(node.right, item);
  return summed(node);
}

export class WeightedTree<T extends TreeItem> {
  private root: Node<T> | null = null;

  get total(): number {
    return this.root?.total ?? 0;
  }

  add(item: T): void {
    this.root = insert(this.root, {
      item,
      rank: (Math.random() * 2 ** 30) | 0,
      total: item.weight,
      left: null,
      right: null,
    });
  }

  remove(item: T): void {
    this.root = remove(this.root, item);
  }

  /** With the weights laid end to end: the item that this point, from 0 to `total`, falls in. */
  atWeight(point: number): T | undefined {
    let node = this.root;
    while (node !== null) {
      const before = node.left?.total ?? 0;
      if (point < before) {
        node = node.left;
      } else {
        point -= before + node.item.weight;
        if (point < 0 || node.right === null) return node.item;
        node = node.right;
      }
    }
    return undefined;
  }
}
