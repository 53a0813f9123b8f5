// The file that holds the last good configuration. docs/control-planes.md describes its format.
import { createHash } from 'node:crypto';
import { mkdir, open, readFile, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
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

/** A crash at any moment leaves either the old file or the new one. */
export async function writeSnapshot(file: string, snapshot: Snapshot): Promise<void> {
  const temporary = `${file}.tmp`;
  await mkdir(dirname(file), { recursive: true, mode: 0o700 });
  await rm(temporary, { force: true });
  const handle = await open(temporary, 'wx', 0o600);
  try {
    const hash = createHash('sha256');
    for (const chunk of chunksOf(snapshot)) {
      hash.update(chunk);
      await handle.appendFile(chunk);
    }
    await handle.appendFile(`${JSON.stringify({ sha256: hash.digest('hex') })}\n`);
    await handle.sync();
    await rename(temporary, file);
  } finally {
    await handle.close();
    await rm(temporary, { force: true });
  }
  const folder = await open(dirname(file));
  await folder.sync().finally(() => folder.close());
}

/** Throws an error that says what is wrong with the file. */
export async function readSnapshot(file: string): Promise<Snapshot> {
  const lines = (await readFile(file, 'utf8')).split(/(?<=\n)/);
  const format = /^\{"format":(\d+)/.exec(lines[0])?.[1];
  if (format === undefined) throw new Error('it is not a snapshot');
  if (Number(format) !== FORMAT)
    throw new Error(`this release does not know its format, ${format}`);
  const trailer = lines.pop() ?? '';
  if (!trailer.includes(createHash('sha256').update(lines.join('')).digest('hex'))) {
    throw new Error('its checksum does not match');
  }
  const [header, ...rest] = lines.map((line) => JSON.parse(line));
  const entries = rest.map(({ kind, version, ttl, proto }) => {
    const spec = decodeMessage(KINDS[kind as Kind].message, Buffer.from(proto, 'base64'));
    return { resource: { kind, name: spec.name, version, spec } as Resource, ttl };
  });
  return { nodeId: header.node_id, savedAt: header.saved_at, versions: header.versions, entries };
}
