// `pillion worker`: what `pillion run --workers` starts. It is a sidecar with no sources and no admin.
import { Sidecar } from '../process/sidecar.js';
import { extensionOptionsOf } from '../runtime/extension-options.js';
import { memorySourceOf } from '../runtime/memory/source.js';
import { restrainYoungGeneration } from '../runtime/memory/young-generation.js';
import { Follower } from '../workers/worker/follower.js';

export function runWorker(): void {
  if (process.send === undefined) throw new Error('a worker is started by "run --workers"');
  // A terminal signals the whole group, and it is for the main process to lead the stop.
  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, () => {});
  process.on('disconnect', () => process.exit(1));
  if (!process.connected) process.exit(1);
  new Follower(async (options, adopt, diagnostics) => {
    const { nodeId, io, zone, secretFolders, memoryLimit } = options;
    const memory = memorySourceOf(memoryLimit);
    const sidecar = await Sidecar.start(
      {
        ...extensionOptionsOf(options),
        nodeId,
        io,
        zone,
        secretFolders,
        memory,
        adopt,
        config: [],
      },
      diagnostics,
    );
    restrainYoungGeneration(sidecar.engine.shared);
    // No probe asks a worker whether it lives. The main process replaces one that ends.
    const guard = sidecar.memory;
    if (guard !== null) guard.onStuck = () => void sidecar.stop(0).finally(() => process.exit(1));
    return sidecar;
  });
}
