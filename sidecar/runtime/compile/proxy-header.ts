// Turns a ProxyHeader into what writes one for a stream.
import { didYouMean } from '../../base/suggest.js';
import type * as spec from '../../model/generated/types.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import {
  TlvType,
  writeProxyBinary,
  writeProxyText,
  writeTlvs,
  type Tlv,
} from '../../net/proxy-protocol.js';
import { signatureAlgorithm, keyAlgorithm } from '../../net/tls/certificate.js';
import { commonName } from '../../net/tls/identity.js';
import type { TlsInfo } from '../../net/tls/info.js';
import type { RuleContext } from '../../rules/context.js';
import { inRange } from './fields.js';
import type { Language } from './rules.js';

const SSL_PARTS: Record<string, [TlvType, (tls: TlsInfo) => string | undefined]> = {
  ssl: [TlvType.SslVersion, (tls) => tls.version],
  'cert-cn': [
    TlvType.SslCommonName,
    (tls) => tls.peerCertificate && commonName(tls.peerCertificate),
  ],
  'cert-key': [TlvType.SslKey, (tls) => tls.ownCertificate && keyAlgorithm(tls.ownCertificate)],
  'cert-sig': [
    TlvType.SslSignature,
    (tls) => tls.ownCertificate && signatureAlgorithm(tls.ownCertificate),
  ],
  'ssl-cipher': [TlvType.SslCipher, (tls) => tls.cipher],
};
const PARTS = [...Object.keys(SSL_PARTS), 'authority', 'unique-id', 'crc32c'];
const MAX_UNIQUE_ID = 128;

function optional(
  type: TlvType,
  text: string | undefined,
  encoding: BufferEncoding = 'latin1',
): Tlv[] {
  return text ? [[type, Buffer.from(text, encoding)]] : [];
}

function sslTlv(tls: TlsInfo | null, include: readonly string[]): Tlv {
  if (tls === null) return [TlvType.Ssl, Buffer.alloc(5)];
  const certificate = tls.peerCertificate === undefined ? 0 : tls.resumed ? 0x4 : 0x6;
  const parts = Object.entries(SSL_PARTS).filter(
    ([name]) => name === 'ssl' || include.includes(name),
  );
  const tlvs = parts.flatMap(([, [type, read]]) => optional(type, read(tls), 'utf8'));
  // The last four bytes are 0 unless a faulty certificate was let in.
  const head = Buffer.of(0x1 | certificate, 0, 0, 0, tls.fault?.code ?? 0);
  return [TlvType.Ssl, Buffer.concat([head, writeTlvs(tlvs)])];
}

export function compileProxyHeader(
  { version = 2, include = [], tlvs = [] }: spec.ProxyHeader,
  language: Language,
  field: FieldPath,
): (context: RuleContext | null) => Buffer {
  inRange(['version'], version, 1, 2);
  if (version === 1 && include.length + tlvs.length > 0)
    throw new FieldError(['version'], 'must be 2 for anything but addresses');
  const unknown = include.find((name) => !PARTS.includes(name));
  if (unknown !== undefined)
    throw new FieldError(['include'], `unknown part "${unknown}"${didYouMean(unknown, PARTS)}`);
  const custom = tlvs.map(({ type = 0, format = '' }, index) => ({
    type: inRange(['tlvs', index, 'type'], type, 0, 255),
    format: language.compiler.format([...field, 'tlvs', index, 'format'], format),
  }));
  const withSsl = include.some((name) => Object.hasOwn(SSL_PARTS, name));

  const tlvsOf = (context: RuleContext): Tlv[] => {
    const {
      socket: { tls },
      proxyHeader,
    } = context.session;
    const authority =
      proxyHeader?.tlvs.find(([type]) => type === TlvType.Authority)?.[1].toString('latin1') ??
      tls?.sni;
    return [
      ...custom.map(({ type, format }): Tlv => [type, Buffer.from(format(context), 'latin1')]),
      ...optional(TlvType.Alpn, tls?.alpn),
      ...optional(TlvType.Authority, include.includes('authority') ? authority : ''),
      ...optional(
        TlvType.UniqueId,
        include.includes('unique-id') ? context.uniqueId?.slice(0, MAX_UNIQUE_ID) : '',
      ),
      ...(withSsl ? [sslTlv(tls, include)] : []),
    ];
  };
  return (context) => {
    const header = {
      source: context?.source ?? null,
      destination: context?.destination ?? null,
      tlvs: [],
    };
    if (version === 1) return writeProxyText(header);
    return writeProxyBinary(
      { ...header, tlvs: context === null ? [] : tlvsOf(context) },
      include.includes('crc32c'),
    );
  };
}
