// A real engine for a target, on Unix sockets, since a long run would use up the machine's ports.
import assert from 'node:assert/strict';
import net from 'node:net';
import { join } from 'node:path';
import { startEngine } from '#support/engine.js';
import { scratchFolder } from '#support/files.js';

/** `listener` has the start of a spec. `assertSound` throws if the engine has caught a crash. */
export async function startFuzzed(t, options) {
  const folder = scratchFolder(t);
  const path = join(folder, 'in');
  const proxy = await startEngine(t, options);
  return {
    ...proxy,
    folder,
    path,
    listener: { name: 'in', binds: [{ address: `unix:${path}` }] },
    assertSound() {
      const errors = proxy.messages.splice(0).filter((message) => message.startsWith('error'));
      assert.deepEqual(errors, []);
    },
  };
}

/** Sends the bytes and no more, and gives all that comes back. */
export function exchange(path, bytes) {
  const chunks = [];
  return new Promise((resolve) =>
    net
      .connect(path)
      .on('data', (chunk) => chunks.push(chunk))
      .on('error', () => {})
      .on('close', () => resolve(Buffer.concat(chunks)))
      .end(bytes),
  );
}
