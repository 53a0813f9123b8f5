// The TLS options of `server` and `default-server`.
import { messageOf } from '../../../base/diagnostics.js';
import type { Mode, Server, ServerTls } from '../../../model/generated/types.js';
import type { Terms } from '../gathered/tls.js';
import { textOf } from '../lines.js';
import type { LineSite } from '../proxy.js';
import { oneOf, type LineOptions } from '../values.js';
import { certificateSecret } from './files.js';
import { layOver, optionsOf, optionsOn, PROTOCOL_OPTIONS, TERM_OPTIONS } from './terms.js';

interface ServerTerms extends Terms {
  ssl?: boolean;
  /** It has had `ssl`, if only from `default-server`, so the CLI can turn that on again. */
  prepared?: boolean;
  certificate?: string;
  sni?: string;
  noAutoSni?: boolean;
  verifyHost?: string;
  noReuse?: boolean;
  renegotiates?: boolean;
}

/** The terms travel with the server from `default-server` on, until `finishTls` takes them off. */
type Draft = Server & { tlsTerms?: ServerTerms };

const HOST_AS_SNI = '%[req.hdr(host),field(1,:)]';
/** An empty field would mean the host name of the address. */
const NO_SNI = '%[str()]';

export const SERVER_DEFAULT_OPTIONS: LineOptions<ServerTerms, LineSite> = {
  ...PROTOCOL_OPTIONS,
  'no-ssl-reuse': (_, terms) => (terms.noReuse = true),
  'ssl-reuse': (_, terms) => (terms.noReuse = false),
  renegotiate: (_, terms) => (terms.renegotiates = true),
  'no-renegotiate': (_, terms) => (terms.renegotiates = false),
};

export const SERVER_TLS_OPTIONS: LineOptions<Server, LineSite> = optionsOn(
  (server: Draft) => (server.tlsTerms ??= {}),
  {
    ...TERM_OPTIONS,
    ...SERVER_DEFAULT_OPTIONS,
    ssl: (_, terms) => (terms.ssl = terms.prepared = true),
    'no-ssl': (_, terms) => (terms.ssl = false),
    crt: (words, terms, site) =>
      (terms.certificate = certificateSecret(textOf(words.take('the file')), site)),
    verify: (words, terms) => (terms.verify = oneOf(words, ['none', 'required'] as const)),
    verifyhost: (words, terms) => (terms.verifyHost = textOf(words.take('the name'))),
    'no-verifyhost': (_, terms) => delete terms.verifyHost,
    sni: (words, terms) => (terms.sni = `%[${textOf(words.take('the expression'))}]`),
    'sni-auto': (_, terms) => (terms.noAutoSni = false),
    'no-sni-auto': (_, terms) => (terms.noAutoSni = true),
  } satisfies LineOptions<ServerTerms, LineSite>,
);

function sniOf({ sni, noAutoSni }: ServerTerms, address: string, mode: Mode): string | undefined {
  if (sni !== undefined) return /^%\[str\(([\w.-]+)\)]$/.exec(sni)?.[1] ?? sni;
  if (mode === 'http' && !noAutoSni) return HOST_AS_SNI;
  return /^(unix:|\[|[\d.]*:)/.test(address) ? undefined : NO_SNI;
}

/**
 * A server's TLS settings, whether or not it has `ssl`, as `check-ssl` needs them. Give it the
 * server as `takeServer` made it, before `finishTls`. Throws if they cannot be used.
 */
export function serverTlsOf(server: Server, mode: Mode, { whole }: LineSite): ServerTls {
  const terms = layOver(whole.global.tls.server, (server as Draft).tlsTerms ?? {});
  const { verify, ca, crl, verifyHost, certificate, alpn, noResumption, noReuse } = terms;
  if (verify !== 'none' && ca === undefined) {
    throw new Error(
      'a server is verified by default, which needs a ca-file; "ca-file @system-ca" trusts the system\'s, and "verify none" anybody',
    );
  }
  // A name that nobody has configured is the client's choice, and must not displace one that is.
  const verifySniFirst = verifyHost !== undefined && terms.sni !== undefined;
  return {
    certificate,
    allowRenegotiation: terms.renegotiates,
    sni: sniOf(terms, server.address ?? '', mode),
    ...(verify === 'none'
      ? { verify }
      : { verify: 'chain', ca, crl, verifyHost, verifySniFirst, requireRoot: true }),
    options: optionsOf({
      ...terms,
      noAlpn: !alpn && server.transport?.protocol !== 'http3',
      noResumption: noResumption || noReuse,
    }),
  };
}

/** Turns what the options have gathered into the server's transport. The mode of a log backend is "log". */
export function finishTls(draft: Server, mode: Mode | 'log', site: LineSite): Server {
  const { tlsTerms: terms = {}, ...server } = draft as Draft;
  const { problems, global } = site.whole;
  try {
    if (terms.ssl && server.logTransport === 'datagram')
      throw new Error('"ssl" needs a stream, and this server takes datagrams');
    const tls = terms.prepared
      ? serverTlsOf(draft, mode === 'log' ? 'tcp' : mode, site)
      : undefined;
    if (terms.ssl) return { ...server, transport: { ...server.transport, tls } };
    if (terms.ssl === false && global.tls.running === undefined)
      global.tls.turnedOff.set(server.name ?? '', tls);
  } catch (error) {
    problems.push(`${site.place}  ${messageOf(error)}`);
  }
  return server;
}
