// Reads the ClientHello or ServerHello that starts a TLS connection (RFC 8446, section 4.1).

export const CLIENT_HELLO = 1;
export const SERVER_HELLO = 2;

export const EXTENSIONS = {
  serverName: 0,
  supportedGroups: 10,
  signatureAlgorithms: 13,
  alpn: 16,
  sessionTicket: 35,
  keyShare: 51,
} as const;

/** Its buffers may be views of the input. Text is Latin-1, and as it was sent, in any case. */
export interface Hello {
  readonly type: typeof CLIENT_HELLO | typeof SERVER_HELLO;
  /** The hello's own field, as in 0x0303. TLS 1.3 says that too. */
  readonly version: number;
  readonly random: Buffer;
  readonly sessionId: Buffer;
  /** Two bytes each. A server gives one. */
  readonly cipherSuites: Buffer;
  /** Their contents, by type. */
  readonly extensions: ReadonlyMap<number, Buffer>;
  readonly serverName: string | undefined;
  readonly alpn: readonly string[];
  /** A client's lists, of two bytes an item. */
  readonly supportedGroups: Buffer | undefined;
  readonly signatureAlgorithms: Buffer | undefined;
  readonly keyShareGroups: Buffer | undefined;
}

const HANDSHAKE = 22;
const RECORD_HEADER = 5;
const MAX_RECORD = 16_384;
const MESSAGE_HEADER = 4;
const RANDOM = 32;
const MAX_SESSION_ID = 32;
/** With these, a hello and its record headers fit in 64 KiB, and reading it again at each packet is cheap. */
const MAX_HELLO = 60 * 1024;
const MAX_RECORDS = 256;

/** A read past the end gives nothing, and spoils the whole hello. */
class Reader {
  private at = 0;

  constructor(
    private readonly bytes: Buffer,
    readonly verdict = { valid: true },
  ) {}

  get more(): boolean {
    return this.verdict.valid && this.at < this.bytes.length;
  }

  require(condition: boolean): void {
    if (!condition) this.verdict.valid = false;
  }

  take(length: number): Buffer {
    this.require(this.at + length <= this.bytes.length);
    return this.bytes.subarray(this.at, (this.at += length));
  }

  number(width: number): number {
    this.at += width;
    this.require(this.at <= this.bytes.length);
    return this.verdict.valid ? this.bytes.readUIntBE(this.at - width, width) : 0;
  }

  /** Bytes that follow their length. */
  vector(width: number): Buffer {
    return this.take(this.number(width));
  }

  /** The items of a list with a two-byte length, which must be all of `bytes`. */
  list<T>(bytes: Buffer | undefined, item: (reader: Reader) => T): T[] {
    if (bytes === undefined) return [];
    const reader = new Reader(bytes, this.verdict);
    this.require(reader.number(2) === bytes.length - 2);
    const items: T[] = [];
    while (reader.more) items.push(item(reader));
    return items;
  }

  rest(): Buffer {
    return this.take(Math.max(0, this.bytes.length - this.at));
  }
}

function readExtensions(reader: Reader): Map<number, Buffer> {
  const entries = reader.list(
    reader.more ? reader.rest() : undefined,
    (list) => [list.number(2), list.vector(2)] as const,
  );
  const extensions = new Map(entries);
  // Of two copies, we and the server behind us might each believe a different one.
  reader.require(extensions.size === entries.length);
  return extensions;
}

function readServerName(reader: Reader, extension: Buffer | undefined): string | undefined {
  const names = reader.list(extension, (list) => ({ type: list.number(1), name: list.vector(2) }));
  const hosts = names.filter(({ type }) => type === 0).map(({ name }) => name);
  reader.require(hosts.length <= 1 && hosts.every((host) => host.length > 0 && !host.includes(0)));
  return hosts.at(0)?.toString('latin1');
}

function readCodes(reader: Reader, extension: Buffer | undefined): Buffer | undefined {
  reader.list(extension, (list) => list.number(2));
  return extension?.subarray(2);
}

function readKeyShareGroups(reader: Reader, extension: Buffer | undefined): Buffer | undefined {
  const shares = reader.list(extension, (list) => ({ group: list.take(2), key: list.vector(2) }));
  return extension && Buffer.concat(shares.map(({ group }) => group));
}

function readHello(type: Hello['type'], body: Buffer): Hello | 'invalid' {
  const fromClient = type === CLIENT_HELLO;
  const reader = new Reader(body);
  const version = reader.number(2);
  const random = reader.take(RANDOM);
  const sessionId = reader.vector(1);
  const cipherSuites = fromClient ? reader.vector(2) : reader.take(2);
  const compression = fromClient ? reader.vector(1) : reader.take(1);
  reader.require(version >> 8 >= 3 && sessionId.length <= MAX_SESSION_ID && compression.length > 0);
  reader.require(cipherSuites.length > 0 && cipherSuites.length % 2 === 0);
  const extensions = readExtensions(reader);
  // A server's extensions of these types have other shapes.
  const offered = (code: number): Buffer | undefined =>
    fromClient ? extensions.get(code) : undefined;
  const hello: Hello = {
    type,
    version,
    random,
    sessionId,
    cipherSuites,
    extensions,
    serverName: readServerName(reader, offered(EXTENSIONS.serverName)),
    alpn: reader.list(extensions.get(EXTENSIONS.alpn), (list) => list.vector(1).toString('latin1')),
    supportedGroups: readCodes(reader, offered(EXTENSIONS.supportedGroups)),
    signatureAlgorithms: readCodes(reader, offered(EXTENSIONS.signatureAlgorithms)),
    keyShareGroups: readKeyShareGroups(reader, offered(EXTENSIONS.keyShare)),
  };
  return reader.verdict.valid ? hello : 'invalid';
}

/**
 * `bytes` start at the connection's first. The hello may be split over records, and whatever follows
 * it is ignored. Another protocol is 'invalid' from the first byte that shows it.
 */
export function parseHello(bytes: Buffer): Hello | 'incomplete' | 'invalid' {
  const fragments: Buffer[] = [];
  let have = 0;
  let wanted = Infinity;
  for (let at = 0; have < wanted;) {
    if (fragments.length === MAX_RECORDS) return 'invalid';
    if ((bytes.at(at) ?? HANDSHAKE) !== HANDSHAKE || (bytes.at(at + 1) ?? 3) !== 3)
      return 'invalid';
    if (bytes.length < at + RECORD_HEADER) return 'incomplete';
    const length = bytes.readUInt16BE(at + 3);
    if (length === 0 || length > MAX_RECORD) return 'invalid';
    at += RECORD_HEADER + length;
    if (bytes.length < at) return 'incomplete';
    fragments.push(bytes.subarray(at - length, at));
    have += length;
    if (wanted === Infinity && have >= MESSAGE_HEADER) {
      const header = Buffer.concat(fragments, MESSAGE_HEADER);
      wanted = MESSAGE_HEADER + header.readUIntBE(1, 3);
      if (wanted > MAX_HELLO || (header[0] !== CLIENT_HELLO && header[0] !== SERVER_HELLO))
        return 'invalid';
    }
  }
  const message = fragments.length === 1 ? fragments[0] : Buffer.concat(fragments, wanted);
  return readHello(message[0] as Hello['type'], message.subarray(MESSAGE_HEADER, wanted));
}
