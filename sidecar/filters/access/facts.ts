// Reads what access rules ask of a connection or a request, as text with a character for each byte.
import type { X509Certificate } from 'node:crypto';
import type { RequestHead } from '../../http/message.js';
import type { AccessSource } from '../../model/generated/types.js';
import type { Endpoint } from '../../net/address.js';
import { canonicalHost, withoutPort } from '../../net/host-name.js';
import { toByteString } from '../../net/latin1.js';
import { alternativeNames } from '../../net/tls/identity.js';
import type { RuleContext } from '../../rules/context.js';
import { Slot } from '../../rules/slot.js';
import { FORWARDED_CLIENT } from '../forwarding/client.js';

interface Identity {
  readonly uris: readonly string[];
  readonly hosts: readonly string[];
  readonly subject: string;
  readonly principals: readonly string[];
}

const NOBODY: Identity = { uris: [], hosts: [], subject: '', principals: [] };

/** Reading a certificate's names costs far more than a request does. */
const identities = new WeakMap<X509Certificate, Identity>();

/** The name in the hello of TLS that passes through, once a filter has waited for it. */
export const PASSED_NAME = new Slot<string>();

function readIdentity(certificate: X509Certificate): Identity {
  const uris = alternativeNames(certificate, 'URI').map(toByteString);
  const hosts = alternativeNames(certificate, 'DNS').map(toByteString);
  // RFC 2253 writes the last part first.
  const subject = toByteString((certificate.subject ?? '').split('\n').reverse().join(','));
  return { uris, hosts, subject, principals: [...uris, ...hosts, subject] };
}

export function identityOf({ session }: RuleContext): Identity {
  const { tls } = session.socket;
  const certificate = tls?.verified ? tls.peerCertificate : undefined;
  if (certificate === undefined) return NOBODY;
  let identity = identities.get(certificate);
  if (identity === undefined) {
    identity = readIdentity(certificate);
    identities.set(certificate, identity);
  }
  return identity;
}

export function serverNameOf({ session, state }: RuleContext): string {
  const name = session.socket.tls?.sni ?? state.get(PASSED_NAME) ?? '';
  return name.toLowerCase();
}

export function hostOf({ authority }: RequestHead): string {
  return canonicalHost(withoutPort(authority));
}

function schemeOf({ headers }: RequestHead, { session }: RuleContext): string {
  const forwarded = headers.get('x-forwarded-proto')?.toLowerCase();
  if (forwarded === 'http' || forwarded === 'https') return forwarded;
  return session.socket.tls === null ? 'http' : 'https';
}

export type ReadLines = (request: RequestHead, context: RuleContext) => readonly string[];

export const PSEUDO_HEADERS: ReadonlyMap<string, ReadLines> = new Map<string, ReadLines>([
  [':method', ({ method }) => [method]],
  [':path', ({ target, pathStart }) => [target.slice(pathStart)]],
  [':scheme', (request, context) => [schemeOf(request, context)]],
]);

function addressText({ family, host }: Endpoint): string {
  return family === 'unix' ? '' : host;
}

function portText({ family, port }: Endpoint): string {
  return family === 'unix' ? '' : String(port);
}

/** Gives '' for what the stream does not have. */
type ReadText = (context: RuleContext, ofConnection: boolean) => string;

export const TEXTS: Record<Exclude<AccessSource, 'header'>, ReadText> = {
  client_address({ state, source }, ofConnection) {
    const forwarded = ofConnection ? undefined : state.get(FORWARDED_CLIENT);
    return forwarded?.toString() ?? addressText(source);
  },
  client_port({ state, source }, ofConnection) {
    const forwarded = ofConnection ? undefined : state.get(FORWARDED_CLIENT);
    return forwarded === undefined ? portText(source) : '0';
  },
  peer_address: ({ session }) => addressText(session.connectionSource),
  destination_address: ({ destination }) => addressText(destination),
  destination_port: ({ destination }) => portText(destination),
  server_name: serverNameOf,
  uris: (context) => identityOf(context).uris.join(','),
  dns_names: (context) => identityOf(context).hosts.join(','),
  subject: (context) => identityOf(context).subject,
};
