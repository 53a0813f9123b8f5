// Who asks a cache, and so which responses may be stored for others and which may be given to it.
import { Headers } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import { formatAddress } from '../../net/address.js';
import type { Stream } from '../../stream/stream.js';
import type { HaproxyPolicy } from './as-haproxy.js';
import { directivesOf, isPublic, listOf } from './policy.js';
import type { Entry } from './store.js';

const CREDENTIALS = ['authorization', 'proxy-authorization'];
/** These choose a form of the content and say nothing of the client, so a filter may even them out. */
const NEGOTIATION = /^accept(-|$)/;

export interface Scoping {
  /** Keeps apart the filters that share a store by nothing but their names. */
  readonly holder: string;
  /** Null unless the filter comes before routing. */
  readonly routeId: ((index: number) => string) | null;
  /** Rules say what is stored, so neither cookies nor routes do. */
  readonly byRules: boolean;
  readonly haproxy: HaproxyPolicy | null;
}

function valueOf(headers: Headers, name: string): string {
  return headers.has(name) ? `=${listOf(headers, name).join(',')}` : '';
}

/** One URL may lead to several applications, and none of them can know that it should say Vary. */
function scopeOf(stream: Stream, { holder, routeId, byRules }: Scoping): string {
  if (byRules) return '';
  const parts = [holder];
  if (routeId !== null) {
    const { router } = stream.settings;
    const index = router.firstMatch(stream);
    if (index >= 0) parts.push(routeId(index), router.routes[index].clusterFormat?.(stream) ?? '');
  } else if (stream.route?.clusterFormat) {
    parts.push(stream.cluster?.name ?? '');
  }
  const destination = formatAddress(stream.destination);
  if (destination !== formatAddress(stream.session.socket.local)) parts.push(destination);
  return parts.join('\n');
}

/** What its certificate says, and what a trusted proxy says of the client before it. */
function identityOf({ session, settings }: Stream, sent: Headers): string {
  const certificate = session.socket.tls?.peerCertificate;
  const relayed =
    settings.clientCertHeader === 'set' ? '' : valueOf(sent, 'x-forwarded-client-cert');
  if (certificate === undefined) return relayed;
  // Replicas share a name. One that no trusted authority vouches for could be anybody's.
  const names = session.socket.tls?.verified
    ? [certificate.issuer, certificate.subject, certificate.subjectAltName]
    : [certificate.fingerprint256];
  return JSON.stringify([...names, relayed]);
}

export class Asker {
  readonly scope: string;
  private readonly identity: string;
  private readonly request: RequestHead;
  /** The request's fields as the client sent them, and as they reached the cache. */
  private readonly sent: Headers;
  private readonly asked: Headers;

  constructor(
    private readonly stream: Stream,
    private readonly scoping: Scoping,
  ) {
    this.request = stream.request as RequestHead;
    this.asked = this.request.headers.clone();
    this.sent = new Headers(this.request.sentFields ?? this.asked.fields);
    this.scope = scopeOf(stream, scoping);
    this.identity = identityOf(stream, this.sent);
  }

  /** What it has of the fields that a response varies by. */
  selectionOf(vary: readonly string[], response: Headers): string {
    const { haproxy } = this.scoping;
    const values = vary.map((name) => {
      if (haproxy !== null && name === 'accept-encoding') return haproxy.variantOf(response);
      const asked = valueOf(this.asked, name);
      return NEGOTIATION.test(name) ? asked : `${asked}\r${valueOf(this.sent, name)}`;
    });
    return values.join('\n');
  }

  mayHave({ scope, owner, headers, vary, selection }: Entry): boolean {
    if (scope !== this.scope || (owner !== null && owner !== this.identity)) return false;
    if (this.selectionOf(vary, headers) !== selection) return false;
    const byCoding = vary.includes('accept-encoding');
    if (byCoding && this.scoping.haproxy?.accepts(this.asked, headers) === false) return false;
    return !this.hasCredentials || isPublic(directivesOf(headers));
  }

  /** Whose the response is: an identity's, or null for everyone's. Undefined if it may not be stored. */
  ownerOf(response: Headers, vary: readonly string[]): string | null | undefined {
    if (vary.some((name) => this.changedLater(name))) return undefined;
    if (isPublic(directivesOf(response))) return null;
    if (this.hasCredentials) return undefined;
    if (this.has('cookie') && !vary.includes('cookie') && !this.scoping.byRules) return undefined;
    return this.identity;
  }

  /** A connection that has logged in shows no credentials again. */
  private get hasCredentials(): boolean {
    if (this.request.authenticated || this.stream.session.pinned) return true;
    return CREDENTIALS.some((name) => this.has(name));
  }

  private has(name: string): boolean {
    return this.sent.has(name) || this.asked.has(name);
  }

  /** The server chose by a value that the next lookup will not know. */
  private changedLater(name: string): boolean {
    if (NEGOTIATION.test(name)) return false;
    const forwarded = valueOf(this.request.headers, name);
    return forwarded !== '' && forwarded !== valueOf(this.asked, name);
  }
}
