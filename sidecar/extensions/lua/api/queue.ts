// `core.queue()`: values that pass from one task or stream to another, in order.
import type { Job } from '../vm/job.js';
import { WAIT, type LuaClass, type Ref } from '../vm/values.js';

const MAX_ITEMS = 65_536;

export class Queue {
  readonly items: Ref[] = [];
  readonly waiting = new Set<Job>();

  wakeAtPush(job: Job): void {
    for (const other of this.waiting) if (other.over) this.waiting.delete(other);
    this.waiting.add(job);
  }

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
    alarm: (queue, { job }) => queue.wakeAtPush(job),
    push({ items, waiting }, args) {
      if (!args.has(1)) throw new Error('it cannot hold nil');
      if (items.length >= MAX_ITEMS) return false;
      items.push(args.keep(1));
      for (const job of waiting) job.wake();
      waiting.clear();
      return true;
    },
    pop: (queue) => queue.pop(),
    pop_wait(queue, { job }) {
      if (queue.items.length > 0) return queue.pop();
      queue.wakeAtPush(job);
      return WAIT;
    },
  },
};
