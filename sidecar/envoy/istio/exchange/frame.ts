// The frame that opens a connection between two of Istio's sidecars: a magic number, a length, and metadata.
import type { Preamble } from '../../../net/tls/info.js';
import { MAX_METADATA_BYTES, type PeerDirectory } from './directory.js';
import type { Workload } from './workload.js';

const MAGIC = Buffer.of(0x3d, 0x23, 0x04, 0x67);
const HEADER_BYTES = 8;
const NOTHING = Buffer.alloc(0);

export function frameOf(metadata: Buffer): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  MAGIC.copy(header);
  header.writeUInt32BE(metadata.length, MAGIC.length);
  return Buffer.concat([header, metadata]);
}

export class FrameReader implements Preamble {
  /** Null until the frame has come, and for good if there is none that can be read. */
  peer: Workload | null = null;
  done = false;
  private header = NOTHING;
  /** How much of the metadata is still to come, once the header is whole. */
  private left = 0;
  /** Null if it is too long to keep. */
  private metadata: string | null = '';

  constructor(private readonly directory: PeerDirectory) {}

  read(bytes: Buffer): Buffer {
    if (this.header.length === HEADER_BYTES) return this.readMetadata(bytes);
    const all = Buffer.concat([this.header, bytes]);
    const compared = Math.min(all.length, MAGIC.length);
    if (all.compare(MAGIC, 0, compared, 0, compared) !== 0) return this.finish(all);
    this.header = all.subarray(0, HEADER_BYTES);
    if (all.length < HEADER_BYTES) return NOTHING;
    this.left = all.readUInt32BE(MAGIC.length);
    if (this.left > MAX_METADATA_BYTES) this.metadata = null;
    return this.readMetadata(all.subarray(HEADER_BYTES));
  }

  /** What is shorter than the magic number has not shown itself to be a frame. */
  end(): Buffer {
    return this.finish(this.header.length < MAGIC.length ? this.header : NOTHING);
  }

  private readMetadata(bytes: Buffer): Buffer {
    const taken = Math.min(this.left, bytes.length);
    if (this.metadata !== null) this.metadata += bytes.toString('latin1', 0, taken);
    this.left -= taken;
    if (this.left > 0) return NOTHING;
    if (this.metadata !== null) this.peer = this.directory.find(this.metadata);
    return this.finish(bytes.subarray(taken));
  }

  private finish(payload: Buffer): Buffer {
    this.done = true;
    this.header = NOTHING;
    this.metadata = null;
    return payload;
  }
}
