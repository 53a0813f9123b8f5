// The file that holds the last good configuration. docs/control-planes.md describes its format.
import { readSealed, writeSealed } from '../base/sealed-file.js';
import { KINDS, type Kind, type Resource } from '../model/resource.js';
import { decodeMessage, encodeInPieces } from '../model/wire.js';

const FORMAT = 1;
/** The event loop turns at each write, so this is about a millisecond of work. */
const CHARACTERS_PER_WRITE = 32_768;

export interface Snapshot {
  readonly nodeId: string;
  /** Milliseconds since 1970. */
  readonly savedAt: number;
  readonly versions: Partial<Record<Kind, string>>;
  readonly entries: readonly Resource[];
  /** By name, for those that have one. */
  readonly ttls: Partial<Record<Kind, ReadonlyMap<string, number>>>;
}

function* chunksOf({ nodeId, savedAt, versions, entries, ttls }: Snapshot): Generator<string> {
  let chunk = `${JSON.stringify({ format: FORMAT, node_id: nodeId, saved_at: savedAt, versions })}\n`;
  for (const { kind, name, version, spec } of entries) {
    const pieces: Buffer[] = [];
    for (const piece of encodeInPieces(KINDS[kind].message, spec)) {
      // Nothing to write yet, but a long resource needs its turns too.
      if (pieces.push(piece) > 1) yield '';
    }
    const proto = (pieces.length === 1 ? pieces[0] : Buffer.concat(pieces)).toString('base64');
    chunk += `${JSON.stringify({ kind, version, ttl: ttls[kind]?.get(name), proto })}\n`;
    if (chunk.length < CHARACTERS_PER_WRITE) continue;
    yield chunk;
    chunk = '';
  }
  yield chunk;
}

export function writeSnapshot(file: string, snapshot: Snapshot): Promise<void> {
  return writeSealed(file, chunksOf(snapshot));
}

/** Throws an error that says what is wrong with the file. */
export async function readSnapshot(file: string): Promise<Snapshot> {
  const lines = await readSealed(file, FORMAT, 'a snapshot');
  const header = JSON.parse(lines[0]);
  const ttls: Partial<Record<Kind, Map<string, number>>> = {};
  const entries = lines.slice(1).map((line) => {
    const { kind, version, ttl, proto } = JSON.parse(line);
    const spec = decodeMessage(KINDS[kind as Kind].message, Buffer.from(proto, 'base64'));
    if (ttl !== undefined) (ttls[kind as Kind] ??= new Map()).set(spec.name, ttl);
    return { kind, name: spec.name, version, spec } as Resource;
  });
  const { node_id: nodeId, saved_at: savedAt, versions } = header;
  return { nodeId, savedAt, versions, entries, ttls };
}
