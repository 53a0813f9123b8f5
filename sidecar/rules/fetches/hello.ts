// Fetches of the hello of a TLS connection that passes through, still encrypted.
import type { PassedHello } from '../../http/session.js';
import { CLIENT_HELLO, EXTENSIONS, parseHello, type Hello } from '../../net/tls/hello.js';
import type { RuleContext } from '../context.js';
import type { Fetch } from '../keyword.js';
import type { Sample, SampleType } from '../sample.js';
import { plain } from './define.js';
import { inPayload, MORE } from './payload.js';

function helloIn<T>(bytes: Buffer, read: (hello: Hello) => T): T | typeof MORE | undefined {
  const hello = parseHello(bytes);
  if (hello === 'incomplete') return MORE;
  return hello === 'invalid' ? undefined : read(hello);
}

function fromClient<T>(read: (hello: Hello) => T): (context: RuleContext) => T | undefined {
  return inPayload('request', (bytes) =>
    helloIn(bytes, (hello) => (hello.type === CLIENT_HELLO ? read(hello) : undefined)),
  );
}

function ofClient(
  names: string,
  type: SampleType,
  summary: string,
  read: (hello: Hello) => Sample | undefined,
): Fetch {
  return plain(names, type, summary, fromClient(read));
}

/** Reads a part of the hello that the session remembers, by which it can be judged again. */
function remembered<T>(read: (hello: PassedHello) => T): (context: RuleContext) => T | undefined {
  const fromPayload = inPayload('request', (bytes, { session }) => {
    const hello = parseHello(bytes);
    if (hello === 'incomplete') return MORE;
    // The session has not seen it whole if it came in several reads.
    session.rememberHello(hello);
    return hello === 'invalid' ? undefined : read(hello);
  });
  return (context) => (context.recalledHello ? read(context.recalledHello) : fromPayload(context));
}

const versionNumber = (wire: number): number => (wire >> 8) * 65536 + (wire & 0xff);

/** SSL 2's hello has a length with its top bit set, the type, a version, and the lengths of three parts. */
const SSL2_HEADER = 11;

function ssl2Version(bytes: Buffer): number | typeof MORE | undefined {
  if (bytes.length < SSL2_HEADER) return MORE;
  const parts = bytes.readUInt16BE(5) + bytes.readUInt16BE(7) + bytes.readUInt16BE(9);
  const fits = 2 + (bytes.readUInt16BE(0) & 0x7fff) === SSL2_HEADER + parts;
  return fits && bytes[2] === CLIENT_HELLO ? versionNumber(bytes.readUInt16BE(3)) : undefined;
}

const protocols = fromClient(({ alpn }) => alpn);

export const helloFetches: Fetch[] = [
  plain(
    'req.ssl_hello_type req_ssl_hello_type',
    'int',
    '1 once the client has sent a whole, well-formed TLS hello.',
    remembered(({ type }) => type),
  ),
  {
    ...plain(
      'res.ssl_hello_type rep_ssl_hello_type',
      'int',
      '2 once the server has sent one.',
      inPayload('response', (bytes) => helloIn(bytes, ({ type }) => type)),
    ),
    needsResponse: true,
  },
  plain(
    'req.ssl_ver req_ssl_ver',
    'int',
    "The version in the client's hello: the major times 65,536, plus the minor. Patterns are as in `3.3`, which TLS 1.2 and 1.3 both say.",
    inPayload('request', (bytes) =>
      bytes[0] >= 0x80
        ? ssl2Version(bytes)
        : helloIn(bytes, ({ version }) => versionNumber(version)),
    ),
  ),
  plain(
    'req.ssl_sni req_ssl_sni',
    'str',
    "The server name in the client's hello.",
    remembered(({ type, serverName }) => (type === CLIENT_HELLO ? serverName : undefined)),
  ),
  {
    names: ['req.ssl_alpn'],
    args: '',
    type: 'str',
    summary: 'The first application protocol that it offers. A condition tries each.',
    compile: () => ({
      one: (context) => protocols(context)?.at(0),
      all: (context) => protocols(context) ?? [],
    }),
  },
  ofClient(
    'req.ssl_cipherlist',
    'bin',
    'Its cipher suites, two bytes each.',
    ({ cipherSuites }) => cipherSuites,
  ),
  ofClient(
    'req.ssl_sigalgs',
    'bin',
    'Its signature algorithms, two bytes each.',
    ({ signatureAlgorithms }) => signatureAlgorithms,
  ),
  ofClient(
    'req.ssl_supported_groups',
    'bin',
    'Its key exchange groups, two bytes each.',
    ({ supportedGroups }) => supportedGroups,
  ),
  ofClient(
    'req.ssl_keyshare_groups',
    'bin',
    'The groups for which it has a key share.',
    ({ keyShareGroups }) => keyShareGroups,
  ),
  ofClient(
    'req.ssl_ec_ext',
    'bool',
    'It lists elliptic curves.',
    ({ supportedGroups }) => supportedGroups !== undefined,
  ),
  ofClient(
    'req.ssl_st_ext',
    'int',
    '0 if it has no session ticket extension, 1 if that is empty, 2 if it has a ticket.',
    ({ extensions }) => {
      const ticket = extensions.get(EXTENSIONS.sessionTicket);
      if (ticket === undefined) return 0;
      return ticket.length === 0 ? 1 : 2;
    },
  ),
];
