// `core.queue()`: values that pass from one task or stream to another, in order.
import type { Job } from '../vm/job.js';
import { WAIT, type LuaClass, type Ref } from '../vm/values.js';

const MAX_ITEMS = 65_536;

export class Queue {
  readonly items: Ref[] = [];
  readonly waiting = new Set<Job>();

  pop(): Ref | undefined {
    const item = this.items.shift();
    // It lasts until the next entry into Lua, so the caller still gets it.
    item?.release();
    return item;
  }
}

export const QUEUE: LuaClass<Queue> = {
  name: 'Queue',
  methods: {
    size: ({ items }) => items.length,
    push({ items, waiting }, args) {
      if (items.length >= MAX_ITEMS) return false;
      items.push(args.keep(1));
      for (const job of waiting) job.wake();
      waiting.clear();
      return true;
    },
    pop: (queue) => queue.pop(),
    pop_wait(queue, { job }) {
      if (queue.items.length > 0) return queue.pop();
      for (const other of queue.waiting) if (other.over) queue.waiting.delete(other);
      queue.waiting.add(job);
      return WAIT;
    },
  },
};
