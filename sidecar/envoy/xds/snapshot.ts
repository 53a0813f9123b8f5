// The file that holds the last good Envoy resources, as they came. docs/control-planes.md describes its format.
import { readSealed, writeSealed } from '../../base/sealed-file.js';
import type { SnapshotFile } from '../../state/snapshot-keeper.js';

const FORMAT = 1;
const ENTRIES_PER_WRITE = 200;

export interface EnvoySnapshot {
  readonly nodeId: string;
  readonly savedAt: number;
  readonly entries: readonly { kind: string; name: string; version: string; bytes: Uint8Array }[];
}

function* chunksOf({ nodeId, savedAt, entries }: EnvoySnapshot): Generator<string> {
  yield `${JSON.stringify({ format: FORMAT, node_id: nodeId, saved_at: savedAt })}\n`;
  for (let start = 0; start < entries.length; start += ENTRIES_PER_WRITE) {
    const some = entries.slice(start, start + ENTRIES_PER_WRITE);
    yield some
      .map(
        ({ bytes, ...rest }) =>
          `${JSON.stringify({ ...rest, proto: Buffer.from(bytes).toString('base64') })}\n`,
      )
      .join('');
  }
}

export const ENVOY_SNAPSHOT: SnapshotFile<EnvoySnapshot> = {
  name: 'envoy-snapshot.jsonl',
  write: (file, snapshot) => writeSealed(file, chunksOf(snapshot)),
  async read(file) {
    const [header, ...rest] = (await readSealed(file, FORMAT, 'a snapshot')).map((line) =>
      JSON.parse(line),
    );
    const entries = rest.map(({ proto, ...entry }) => ({
      ...entry,
      bytes: Buffer.from(proto, 'base64'),
    }));
    return { nodeId: header.node_id, savedAt: header.saved_at, entries };
  },
};
