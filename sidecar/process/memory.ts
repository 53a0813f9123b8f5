// Gives an engine its guards of memory.
import { loadPart } from '../base/load.js';
import type { Engine } from '../runtime/engine.js';
import type { MemoryGuard } from '../runtime/memory/guard.js';
import type { V8Heap } from '../runtime/memory/heap.js';
import type { MemorySource } from '../runtime/memory/source.js';

/** A large configuration keeps the heap tight in any case. Load is shed only where there is a limit. */
export function guardMemory(engine: Engine, source?: MemorySource | null): MemoryGuard | null {
  let heap: V8Heap | undefined;
  const heapOf = (): V8Heap => {
    const { V8Heap } = loadPart(() => import('../runtime/memory/heap.js'));
    return (heap ??= new V8Heap());
  };
  engine.store.onLarge = () => heapOf().keepTight();
  if (!source) return null;
  const { MemoryGuard } = loadPart(() => import('../runtime/memory/guard.js'));
  const guard = new MemoryGuard(engine, source, heapOf());
  const limit = Math.round(source.limit() / 2 ** 20);
  engine.diagnostics.info('memory', `the limit is ${limit} MiB`);
  return guard;
}
