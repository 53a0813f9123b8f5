// One server's line in the state folder's file. docs/operations.md describes the format.
import { createHash } from 'node:crypto';
import type * as spec from '../model/generated/types.js';
import { fullName, type Overlay } from '../runtime/edits.js';
import { Down, type Server } from '../upstream/server.js';
import type { Edits, ServerMemory } from './server-restorer.js';

export interface ServerRecord extends ServerMemory {
  readonly name: string;
  /** Where its configuration said that it was, with any edit. */
  readonly address: string | undefined;
  /** Of the resource that the edits were made to. */
  readonly digest?: string;
}

/** The same whatever the order of the keys, which differs between a file, a push and a snapshot. */
function digestOf(server: spec.Server): string {
  const sorted = (_: string, value: unknown): unknown =>
    value?.constructor === Object
      ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
      : value;
  return createHash('sha256').update(JSON.stringify(server, sorted)).digest('hex').slice(0, 32);
}

function editsOf({ spec, initial = spec }: Overlay<'server'>): Edits | undefined {
  const keys = (['state', 'weight', 'address'] as const).filter(
    (key) => spec[key] !== initial[key],
  );
  return keys.length === 0 ? undefined : Object.fromEntries(keys.map((key) => [key, spec[key]]));
}

/** Null if there is nothing to keep. */
export function recordOf(server: Server, stored: Overlay<'server'>): ServerRecord | null {
  const { health, down, settings } = server;
  const check = health?.check?.suspended === false ? health.check : null;
  const edits = editsOf(stored);
  const memory: ServerMemory = {
    edits,
    health: check
      ? {
          up: (down & Down.Check) === 0,
          status: check.status,
          position: check.position,
          stopping: health?.stopping,
        }
      : undefined,
    agent: health?.agent ? { ...server.overrides, down: (down & Down.Agent) !== 0 } : undefined,
    resolved: server.target === settings.address ? undefined : server.address,
    counters: server.counters?.save(),
  };
  if (Object.values(memory).every((part) => part === undefined)) return null;
  const digest = edits && digestOf(stored.initial ?? stored.spec);
  return { name: fullName(server), address: stored.spec.address, digest, ...memory };
}

/** As in a running sidecar, edits end when the resource changes. Findings are about an address. */
export function recall(record: ServerRecord, configured: spec.Server): ServerMemory {
  const edits = record.edits && record.digest === digestOf(configured) ? record.edits : undefined;
  const moved = (edits?.address ?? configured.address) !== record.address;
  return moved ? { edits, counters: record.counters } : { ...record, edits };
}
