// Real processes under a memory and a time cap, for trying limits.
import { scratchFile } from './files.js';
import { startPillion, startSidecar } from './process.js';

/** Ava's own timeout is the time cap: a refusal that does not come fails the test. */
function cap(t, heapMib) {
  t.timeout(60_000, 'the time cap');
  return { NODE_OPTIONS: `--max-old-space-size=${heapMib}` };
}

export const times = (length, make) => Array.from({ length }, (_, index) => make(index));

export function startCapped(t, args, heapMib = 96) {
  return startPillion(t, args, cap(t, heapMib));
}

/** `pillion run`, on `config` as a JSON file. The memory guard is off, so that only the limit can refuse. */
export function startCappedSidecar(t, config, args = [], heapMib = 96) {
  const files = config ? ['--config', scratchFile(t, JSON.stringify(config), 'mesh.json')] : [];
  return startSidecar(t, [...files, '--memory-limit', 'off', ...args], cap(t, heapMib));
}

/** A listener on a free port. */
export function listener(name, fields) {
  return { name, binds: [{ address: '127.0.0.1:0' }], ...fields };
}
