// Remembers what peers' metadata has decoded to, since a peer sends the same with every request.
import type { Workload } from './workload.js';

export const MAX_PEERS = 500;
/** Longer metadata is not read. */
export const MAX_METADATA_BYTES = 16 * 1024;

export class PeerDirectory {
  private readonly known = new Map<string, Workload | null>();
  private lastText = '';
  private last: Workload | null = null;

  /** `decode` is given Latin-1 text, and may throw. */
  constructor(private readonly decode: (text: string) => Workload | null) {}

  /** It goes by the metadata and not by the peer's id, so that no peer can speak for another. */
  find(text: string): Workload | null {
    // Comparing a fresh string costs less than hashing it.
    if (text === this.lastText) return this.last;
    if (text.length > MAX_METADATA_BYTES) return null;
    const known = this.known.get(text);
    this.last = known === undefined ? this.learn(text) : known;
    this.lastText = text;
    return this.last;
  }

  private learn(slice: string): Workload | null {
    // The slice would keep the whole of its head alive.
    const text = structuredClone(slice);
    let peer: Workload | null;
    try {
      peer = this.decode(text);
    } catch {
      peer = null;
    }
    if (this.known.size >= MAX_PEERS) this.known.delete(this.known.keys().next().value as string);
    this.known.set(text, peer);
    return peer;
  }
}

const directories = new Map<string, WeakRef<PeerDirectory>>();

/** Filters that decode alike, which `key` says, share one. A mesh has a filter for each port and cluster. */
export function sharedDirectory(
  key: readonly string[],
  decode: (text: string) => Workload | null,
): PeerDirectory {
  const name = key.join();
  const directory = directories.get(name)?.deref() ?? new PeerDirectory(decode);
  directories.set(name, new WeakRef(directory));
  return directory;
}
