// Fetches of what the handshakes with the client and the server have settled.
import type { X509Certificate } from 'node:crypto';
import { createRequire } from 'node:module';
import type * as XxHash from '@node-rs/xxhash';
import { loadPart } from '../../base/load.js';
import { toByteString } from '../../net/latin1.js';
import { derItems } from '../../net/tls/certificate.js';
import type { Hello } from '../../net/tls/hello.js';
import type { TlsInfo } from '../../net/tls/info.js';
import { sentIssuers } from '../../net/tls/verdict.js';
import type { RuleContext } from '../context.js';
import type { Fetch } from '../keyword.js';
import { clampInt, parseBounded, type Sample, type SampleType } from '../sample.js';
import { marked, plain } from './define.js';

export type TlsOf = (context: RuleContext) => TlsInfo | null | undefined;

export const clientTls: TlsOf = ({ session }) => session.socket.tls;
export const serverTls: TlsOf = ({ attempt }) => attempt?.socket?.tls;

type Row = [name: string, SampleType, summary: string, read: (tls: TlsInfo) => Sample | undefined];

function fetchesOf(tlsOf: TlsOf, rows: readonly Row[]): Fetch[] {
  return rows.map(([name, type, summary, read]) =>
    plain(name, type, summary, (context) => {
      const tls = tlsOf(context);
      return tls ? read(tls) : undefined;
    }),
  );
}

function keySize({ cipher }: TlsInfo): number | undefined {
  if (cipher.includes('CHACHA20')) return 256;
  const bits = /(?:AES|ARIA|CAMELLIA)_?(128|256)/.exec(cipher)?.[1];
  return bits === undefined ? undefined : Number(bits);
}

/** The first Finished message (RFC 5929), which is the server's on a resumed connection. */
function uniqueId({ raw, resumed }: TlsInfo, weAreServer: boolean): Buffer | undefined {
  return (resumed === weAreServer ? raw.getFinished() : raw.getPeerFinished()) ?? undefined;
}

/** The fourth item of OpenSSL's form of a session. */
function sessionId({ raw }: TlsInfo): Buffer | undefined {
  const session = raw.getSession?.();
  const id = session ? derItems(derItems(session)[0].value)[3].value : undefined;
  return id?.length ? Buffer.from(id) : undefined;
}

function curveOf({ raw }: TlsInfo): string | undefined {
  return (raw as { getEphemeralKeyInfo?(): { name?: string } | null }).getEphemeralKeyInfo?.()
    ?.name;
}

function sentBy({ peerCertificate: own }: TlsInfo): X509Certificate[] {
  return own === undefined ? [] : [own, ...sentIssuers(own)];
}

function derOf(certificates: readonly X509Certificate[]): Buffer | undefined {
  return certificates.length === 0 ? undefined : Buffer.concat(certificates.map(({ raw }) => raw));
}

function side(prefix: string, peer: string, tlsOf: TlsOf): Fetch[] {
  const link = `the connection with the ${peer}`;
  return [
    plain(prefix, 'bool', `There is TLS on ${link}.`, (context) => Boolean(tlsOf(context))),
    ...fetchesOf(tlsOf, [
      [`${prefix}_protocol`, 'str', `The version of TLS on ${link}.`, (tls) => tls.version],
      [`${prefix}_cipher`, 'str', `The cipher of ${link}.`, (tls) => tls.cipher],
      [`${prefix}_alpn`, 'str', `What ALPN chose on ${link}.`, (tls) => tls.alpn || undefined],
      [`${prefix}_npn`, 'str', 'Never a sample, as NPN is not spoken.', () => undefined],
      [`${prefix}_sni`, 'str', `The name asked for on ${link}.`, (tls) => tls.sni || undefined],
      [`${prefix}_is_resumed`, 'bool', `A session was resumed on ${link}.`, (tls) => tls.resumed],
      [
        `${prefix}_use_keysize ${prefix}_alg_keysize`,
        'int',
        `The bits of the key of ${link}.`,
        keySize,
      ],
      [
        `${prefix}_session_id`,
        'bin',
        `The id of the session of ${link}, if it has one, while it is open.`,
        sessionId,
      ],
      [
        `${prefix}_unique_id`,
        'bin',
        `The tls-unique binding of ${link}, while it is open.`,
        (tls) => uniqueId(tls, peer === 'client'),
      ],
    ]),
  ];
}

const POINT_FORMATS = 11;
const SUPPORTED_VERSIONS = 43;

function codesOf(numbers: readonly number[]): Buffer {
  return Buffer.from(numbers.flatMap((code) => [code >> 8, code & 0xff]));
}

/** The values of RFC 8701, which a client picks at random. */
function withoutGrease(list: Buffer): Buffer {
  const codes = Array.from({ length: list.length >> 1 }, (_, at) => list.readUInt16BE(at * 2));
  return codesOf(codes.filter((code) => code >> 8 !== (code & 0xff) || (code & 0xf) !== 0xa));
}

function suiteNames(list: Buffer): string {
  const { SUITE_NAMES } = loadPart(() => import('../../net/tls/suite-names.js'));
  const codes = list.toString('hex').match(/..../g) ?? [];
  return codes.map((code) => SUITE_NAMES[code.toUpperCase()] ?? `UNKNOWN(${code})`).join(',');
}

function hashOfSuites({ hello }: TlsInfo): Sample | undefined {
  if (hello === null) return undefined;
  const { xxh64 } = createRequire(import.meta.url)('@node-rs/xxhash') as typeof XxHash;
  return clampInt(BigInt.asIntN(64, xxh64(hello.cipherSuites)));
}

const toHex = (list: Buffer): string => list.toString('hex').toUpperCase();

function offered(
  name: string,
  what: string,
  read: (hello: Hello) => Buffer | undefined,
  write?: (list: Buffer) => string,
): Fetch {
  return {
    names: [name],
    args: '[filter]',
    type: write ? 'str' : 'bin',
    summary: `The ${what} in the client's hello${write === suiteNames ? ', by name' : ', two bytes each'}. A filter of 1 leaves GREASE out.`,
    compile([filter = '0']) {
      const filtered = parseBounded(filter, 0, 1) === 1;
      return (context) => {
        const hello = clientTls(context)?.hello;
        const all = hello ? read(hello) : undefined;
        const list = all && filtered ? withoutGrease(all) : all;
        return list && write ? write(list) : list;
      };
    },
  };
}

export const tlsFetches: Fetch[] = [
  ...side('ssl_fc', 'client', clientTls),
  ...marked({ needsResponse: true }, side('ssl_bc', 'server', serverTls)),
  ...marked(
    { needsResponse: true },
    fetchesOf(serverTls, [
      [
        'ssl_bc_curve',
        'str',
        'The curve of the key exchange with the server, while the connection is open.',
        curveOf,
      ],
      [
        'ssl_s_chain_der',
        'bin',
        'The DER of all the certificates that the server sent, unless it resumed.',
        (tls) => derOf(sentBy(tls)),
      ],
    ]),
  ),
  ...fetchesOf(clientTls, [
    ['ssl_fc_has_sni', 'bool', 'The client asked for a name.', (tls) => tls.sni !== ''],
    [
      'ssl_c_used',
      'bool',
      "The client's session has a certificate.",
      (tls) => tls.peerCertificate !== undefined,
    ],
    [
      'ssl_fc_has_crt',
      'bool',
      'The client sent a certificate on this very connection, and did not resume a session.',
      (tls) => tls.peerCertificate !== undefined && !tls.resumed,
    ],
    [
      'ssl_c_verify',
      'int',
      "OpenSSL's number for the last fault that the client's certificate was let in with, or 0.",
      ({ fault }) => fault?.code ?? 0,
    ],
    [
      'ssl_fc_crtname',
      'str',
      'The secret whose certificate the client was served.',
      ({ secret }) => secret && toByteString(secret),
    ],
    [
      'ssl_c_chain_der',
      'bin',
      'The DER of the certificates that the client sent after its own, unless it resumed.',
      (tls) => derOf(sentBy(tls).slice(1)),
    ],
    [
      'ssl_fc_client_random',
      'bin',
      "The random bytes of the client's hello.",
      (tls) => tls.hello?.random,
    ],
    [
      'ssl_fc_cipherlist_xxh',
      'int',
      "The xxh64 of the ciphers in the client's hello.",
      hashOfSuites,
    ],
    [
      'ssl_fc_has_early ssl_fc_early_rcvd',
      'bool',
      'Always false with TLS: early data is declined.',
      () => false,
    ],
    [
      'ssl_fc_protocol_hello_id',
      'int',
      "The version field of the client's hello.",
      (tls) => tls.hello?.version,
    ],
    [
      'ssl_fc_ecformats_bin',
      'bin',
      "The point formats in the client's hello.",
      (tls) => tls.hello?.extensions.get(POINT_FORMATS)?.subarray(1),
    ],
  ]),
  offered('ssl_fc_cipherlist_bin', 'ciphers', (hello) => hello.cipherSuites),
  offered('ssl_fc_cipherlist_hex', 'ciphers', (hello) => hello.cipherSuites, toHex),
  offered('ssl_fc_cipherlist_str', 'ciphers', (hello) => hello.cipherSuites, suiteNames),
  offered('ssl_fc_eclist_bin', 'groups', (hello) => hello.supportedGroups),
  offered('ssl_fc_sigalgs_bin', 'signature algorithms', (hello) => hello.signatureAlgorithms),
  offered('ssl_fc_extlist_bin', 'extensions', (hello) => codesOf([...hello.extensions.keys()])),
  offered('ssl_fc_supported_versions_bin', 'versions', (hello) =>
    hello.extensions.get(SUPPORTED_VERSIONS)?.subarray(1),
  ),
];
