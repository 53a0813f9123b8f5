// Fetches of the PROXY header, of HTTP/2 and of gRPC.
import { lookUp } from '../../base/suggest.js';
import { TlvType } from '../../net/proxy-protocol.js';
import type { RuleContext } from '../context.js';
import type { Fetch } from '../keyword.js';
import { parseBounded } from '../sample.js';
import { marked, plain } from './define.js';

const TLV_NAMES = {
  ALPN: TlvType.Alpn,
  AUTHORITY: TlvType.Authority,
  CRC32: TlvType.Crc32c,
  NETNS: 0x30,
  NOOP: 0x04,
  SSL: TlvType.Ssl,
  SSL_CIPHER: TlvType.SslCipher,
  SSL_CN: TlvType.SslCommonName,
  SSL_KEY_ALG: TlvType.SslKey,
  SSL_SIG_ALG: TlvType.SslSignature,
  SSL_VERSION: TlvType.SslVersion,
  UNIQUE_ID: TlvType.UniqueId,
};

function tlvsOf({ session }: RuleContext, wanted: number): string[] {
  return (session.proxyHeader?.tlvs ?? [])
    .filter(([type]) => type === wanted)
    .map(([, value]) => value.toString('latin1'));
}

export const transportFetches: Fetch[] = [
  plain(
    'fc_rcvd_proxy',
    'bool',
    "The client's connection began with a PROXY header.",
    ({ session }) => session.proxyHeader !== null,
  ),
  plain(
    'fc_pp_authority',
    'str',
    'The host name in the PROXY header.',
    (context) => tlvsOf(context, TlvType.Authority)[0],
  ),
  plain(
    'fc_pp_unique_id',
    'str',
    'The unique id in the PROXY header.',
    (context) => tlvsOf(context, TlvType.UniqueId)[0],
  ),
  {
    names: ['fc_pp_tlv'],
    args: 'type',
    type: 'str',
    summary:
      'A field of the PROXY header, by its number or a name such as `AUTHORITY`. A condition tries each of that type.',
    compile([text]) {
      const type = /^(\d+|0x[\da-f]+)$/i.test(text)
        ? parseBounded(String(Number(text)), 0, 255)
        : lookUp(TLV_NAMES, text, 'type');
      return {
        one: (context) => tlvsOf(context, type)[0],
        all: (context) => tlvsOf(context, type),
      };
    },
  },
  plain(
    'fc_glitches',
    'int',
    'How often the client has broken its protocol on this connection.',
    ({ session }) => session.glitches,
  ),
  ...marked({ needsResponse: true }, [
    plain(
      'bc_http_major',
      'int',
      "The major version of the server's HTTP.",
      ({ response, ownResponse }) =>
        response === null || ownResponse ? undefined : Number(response.version[0]),
    ),
    plain(
      'grpc.status',
      'int',
      'The grpc-status that the client was given. It is known once the call has ended, as in a log.',
      ({ grpcStatus }) => (grpcStatus < 0 ? undefined : grpcStatus),
    ),
  ]),
];
