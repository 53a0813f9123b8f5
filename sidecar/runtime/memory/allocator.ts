// Deals with the freed buffers that malloc keeps resident: glibc gives back only the top of its heap unasked.
import { loadAddon } from '../../net/native/addon.js';

export interface Allocator {
  /** Gives free pages back to the kernel, if it can. */
  trim(): void;
  /** The free bytes that stay resident in spite of that. */
  spare(): number;
}

/** In bytes. */
export interface Usage {
  /** Resident, outside V8's heap. */
  readonly native: number;
  readonly buffers: number;
}

/** Less growth than this may be stacks and code, and says nothing of malloc. */
const SLIGHT_GROWTH = 8 * 2 ** 20;

function readUsage(): Usage {
  const { rss, heapTotal, arrayBuffers } = process.memoryUsage();
  return { native: rss - heapTotal, buffers: arrayBuffers };
}

/** Where malloc cannot be trimmed, this works out what it keeps, which the next buffers will reuse. */
export class UntrimmedAllocator implements Allocator {
  private readonly first: Usage;
  private last: Usage;
  private kept = 0;
  /** What was resident when `kept` was last zero. */
  private mark = 0;

  constructor(private readonly read: () => Usage = readUsage) {
    this.first = this.last = read();
  }

  trim(): void {}

  spare(): number {
    const { first, last } = this;
    const usage = (this.last = this.read());
    if (this.kept === 0) this.mark = last.native;
    const returned = Math.max(last.native - usage.native, 0);
    const kept = this.kept + last.buffers - usage.buffers - returned;
    // Pages of a buffer that were never written to have never been resident.
    const most = usage.native - usage.buffers - (first.native - first.buffers);
    // malloc asks the kernel for more only when what it kept is used up, as it may be by TLS.
    const usedUp = usage.native > this.mark + SLIGHT_GROWTH;
    this.kept = usedUp ? 0 : Math.max(Math.min(kept, most), 0);
    return this.kept;
  }
}

/** The addon serves here whichever driver has the sockets. */
export function createAllocator(): Allocator {
  try {
    const addon = loadAddon();
    if (addon.trimMemory() >= 0) return { trim: () => void addon.trimMemory(), spare: () => 0 };
  } catch {
    // It was not built for this machine.
  }
  return new UntrimmedAllocator();
}
