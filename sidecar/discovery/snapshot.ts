// The file that holds the last good configuration. docs/control-planes.md describes its format.
import { readSealed, writeSealed } from '../base/sealed-file.js';
import { KINDS, type Kind, type Resource } from '../model/resource.js';
import { decodeMessage, encodeMessage } from '../model/wire.js';

const FORMAT = 1;
const RESOURCES_PER_WRITE = 1000;

export interface Snapshot {
  readonly nodeId: string;
  /** Milliseconds since 1970. */
  readonly savedAt: number;
  readonly versions: Partial<Record<Kind, string>>;
  readonly entries: readonly { readonly resource: Resource; readonly ttl?: number }[];
}

function* chunksOf({ nodeId, savedAt, versions, entries }: Snapshot): Generator<string> {
  yield `${JSON.stringify({ format: FORMAT, node_id: nodeId, saved_at: savedAt, versions })}\n`;
  for (let start = 0; start < entries.length; start += RESOURCES_PER_WRITE) {
    const lines = entries.slice(start, start + RESOURCES_PER_WRITE).map(({ resource, ttl }) => {
      const { kind, version, spec } = resource;
      const proto = encodeMessage(KINDS[kind].message, spec).toString('base64');
      return `${JSON.stringify({ kind, version, ttl, proto })}\n`;
    });
    yield lines.join('');
  }
}

export function writeSnapshot(file: string, snapshot: Snapshot): Promise<void> {
  return writeSealed(file, chunksOf(snapshot));
}

/** Throws an error that says what is wrong with the file. */
export async function readSnapshot(file: string): Promise<Snapshot> {
  const lines = await readSealed(file, FORMAT, 'a snapshot');
  const [header, ...rest] = lines.map((line) => JSON.parse(line));
  const entries = rest.map(({ kind, version, ttl, proto }) => {
    const spec = decodeMessage(KINDS[kind as Kind].message, Buffer.from(proto, 'base64'));
    return { resource: { kind, name: spec.name, version, spec } as Resource, ttl };
  });
  return { nodeId: header.node_id, savedAt: header.saved_at, versions: header.versions, entries };
}
