// Reads a discovery response without its resources, which are then read one by one as they are taken.
import protobuf from 'protobufjs/minimal.js';
import { RESOURCE_WRAPPER_URL, type Any, type XdsProtocol, type XdsResource } from './ads.js';

/** A response of either variant. */
export interface XdsResponse {
  readonly typeUrl: string;
  readonly nonce: string;
  readonly version: string;
  /** A name is '' where only the resource itself has it. Taking a damaged one throws. */
  readonly resources: Iterable<XdsResource>;
  /** Null in the state-of-the-world variant, where absence speaks. */
  readonly removed: Iterable<string> | null;
}

const DELIMITED = 2;
/** The numbers of the fields, which the two variants share. */
const RESPONSE = { version: 1, resources: 2, typeUrl: 4, nonce: 5, removed: 6 };
const RESOURCE = { version: 1, resource: 2, name: 3, ttl: 6 };
const ANY = { typeUrl: 1, value: 2 };
const NO_BYTES = Buffer.alloc(0);

/** Goes through the length-delimited fields of one message, and skips the others. */
class Fields {
  id = 0;
  private start = 0;

  constructor(
    private readonly bytes: Buffer,
    private position = 0,
    private readonly end = bytes.length,
    private readonly reader = protobuf.Reader.create(bytes),
  ) {}

  next(): boolean {
    const { reader } = this;
    while (this.position < this.end) {
      reader.pos = this.position;
      const tag = reader.uint32();
      const delimited = (tag & 7) === DELIMITED;
      if (!delimited) reader.skipType(tag & 7);
      const length = delimited ? reader.uint32() : 0;
      this.id = tag >>> 3;
      this.start = reader.pos;
      this.position = reader.pos + length;
      if (this.position > this.end) throw new Error('a field runs past the end of its message');
      if (delimited) return true;
    }
    return false;
  }

  text(): string {
    return this.bytes.toString('utf8', this.start, this.position);
  }

  value(): Buffer {
    return this.bytes.subarray(this.start, this.position);
  }

  message(): Fields {
    return new Fields(this.bytes, this.start, this.position, this.reader);
  }
}

function readAny(fields: Fields): Any {
  const any: Any = { type_url: '', value: NO_BYTES };
  while (fields.next()) {
    if (fields.id === ANY.typeUrl) any.type_url = fields.text();
    else if (fields.id === ANY.value) any.value = fields.value();
  }
  return any;
}

function readTtl(bytes: Buffer): XdsResource['ttl'] {
  const reader = protobuf.Reader.create(bytes);
  const ttl = { seconds: 0, nanos: 0 };
  while (reader.pos < reader.len) {
    const tag = reader.uint32();
    if (tag === 0x08) ttl.seconds = Number(reader.int64().toString());
    else if (tag === 0x10) ttl.nanos = reader.int32();
    else reader.skipType(tag & 7);
  }
  return ttl;
}

function readResource(fields: Fields): XdsResource {
  const entry: XdsResource = { name: '', version: '', resource: null, ttl: null };
  while (fields.next()) {
    if (fields.id === RESOURCE.name) entry.name = fields.text();
    else if (fields.id === RESOURCE.version) entry.version = fields.text();
    else if (fields.id === RESOURCE.resource) entry.resource = readAny(fields.message());
    else if (fields.id === RESOURCE.ttl) entry.ttl = readTtl(fields.value());
  }
  return entry;
}

/** In the state-of-the-world variant, a resource is wrapped only to carry a TTL. */
function unwrap(any: Any, version: string): XdsResource {
  return any.type_url === RESOURCE_WRAPPER_URL
    ? readResource(new Fields(any.value as Buffer))
    : { name: '', version, resource: any, ttl: null };
}

function repeated<T>(bytes: Buffer, id: number, read: (fields: Fields) => T): Iterable<T> {
  return {
    *[Symbol.iterator]() {
      const fields = new Fields(bytes);
      while (fields.next()) if (fields.id === id) yield read(fields);
    },
  };
}

export function readResponse(protocol: XdsProtocol, bytes: Buffer): XdsResponse {
  let [typeUrl, nonce, version] = ['', '', ''];
  let removes = false;
  const head = new Fields(bytes);
  while (head.next()) {
    if (head.id === RESPONSE.typeUrl) typeUrl = head.text();
    else if (head.id === RESPONSE.nonce) nonce = head.text();
    else if (head.id === RESPONSE.version) version = head.text();
    else if (head.id === RESPONSE.removed) removes = true;
  }
  const resources = repeated(bytes, RESPONSE.resources, (field) =>
    protocol === 'delta'
      ? readResource(field.message())
      : unwrap(readAny(field.message()), version),
  );
  const removed = removes ? repeated(bytes, RESPONSE.removed, (field) => field.text()) : [];
  return { typeUrl, nonce, version, resources, removed: protocol === 'delta' ? removed : null };
}
