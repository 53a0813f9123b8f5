// Writes the versions that a new delta stream starts from. There is one for each resource held.
import protobuf from 'protobufjs/minimal.js';
import type { Steps } from '../base/slices.js';

/** The tags of `initial_resource_versions`, and of a map entry's key and value. */
const [ENTRY, KEY, VALUE] = [0x2a, 0x0a, 0x12];
const ENTRIES_PER_STEP = 200;

export interface HeldVersion {
  readonly name: string;
  readonly version?: string;
}

/** The result is to follow the other fields of a DeltaDiscoveryRequest. */
export function* encodeHeldVersions(held: Iterable<HeldVersion>): Steps<Uint8Array[]> {
  const pieces: Uint8Array[] = [];
  let writer = protobuf.Writer.create();
  let count = 0;
  for (const { name, version = '' } of held) {
    writer.uint32(ENTRY).fork().uint32(KEY).string(name).uint32(VALUE).string(version).ldelim();
    if (++count % ENTRIES_PER_STEP !== 0) continue;
    pieces.push(writer.finish());
    writer = protobuf.Writer.create();
    yield;
  }
  return [...pieces, writer.finish()];
}
