// TLS towards clients: chooses a certificate by the client's hello, shakes hands, and checks the client.
import { constants } from 'node:crypto';
import type net from 'node:net';
import tls from 'node:tls';
import { loadPart } from '../../base/load.js';
import type { ClientAuth, ListenerTls } from '../../model/generated/types.js';
import { FieldError, within, type FieldPath, type Need } from '../../model/resource.js';
import { canonicalHost } from '../host-name.js';
import type { Socket } from '../socket.js';
import type { NameCheck } from './allowed-names.js';
import { allowPartialChains } from './anchors.js';
import { abilitiesOf, ANY_KEY, Chooser, type Abilities, type Candidate } from './choice.js';
import {
  compileTerms,
  describeTlsError,
  FromSecrets,
  secretNeeds,
  type SecretNames,
  type Terms,
} from './context.js';
import { NO_CERTIFICATE, NOT_VERIFIED, openSslErrorOf } from './errors.js';
import type { Generator } from './generator.js';
import type { Hello } from './hello.js';
import { checkIdPatterns, describeCertificate, idMismatch } from './identity.js';
import { TlsInfo } from './info.js';
import { Intermediates } from './intermediates.js';
import type { Staple } from './ocsp.js';
import { compilePeerCheck } from './pins.js';
import { SessionCache, ticketKeyFor, ticketTerms } from './resumption.js';
import type { Secret } from './secret.js';
import type { Secrets } from './secrets.js';
import { TlsSocket, type HandshakeEvents, type TlsHandshake } from './socket.js';
import { domainMismatch } from './trust-domains.js';
import { faultSince, trustOf } from './trust.js';
import { checkIgnoredErrors, faultOf, isIgnored, type CertificateFault } from './verdict.js';

type Outcome = (socket: tls.TLSSocket, error: Error | null) => void;

/** A certificate, and the servers that have been made for it, by the variant that a hello calls for. */
interface Served {
  /** Undefined for the secret of its choice. */
  readonly generated?: Secret;
  readonly servers: Map<number, FromSecrets<tls.Server>>;
}

interface Choice extends Candidate, Served {
  readonly auth: ClientAuth;
  readonly terms: Terms;
  readonly secretNames: SecretNames & { readonly requireRoot?: boolean };
  readonly checkNames: NameCheck;
  readonly protocols: string[] | undefined;
}

const UNRECOGNIZED_NAME = '\x15\x03\x03\x00\x02\x02\x70';
const MAX_SESSIONS = 1_000_000;

/** What the listener as a whole adds to the terms of each certificate. */
function withListenerTerms(terms: Terms, spec: ListenerTls): Terms {
  const { preferChacha, sessionCacheSize, sessionLifetime } = spec;
  let { secureOptions = 0 } = terms;
  if (preferChacha) secureOptions |= constants.SSL_OP_PRIORITIZE_CHACHA;
  if (sessionCacheSize !== undefined) secureOptions |= constants.SSL_OP_NO_TICKET;
  const sessionTimeout =
    sessionLifetime && Math.min(Math.ceil(sessionLifetime / 1000), 2 ** 31 - 1);
  return { ...terms, secureOptions, sessionTimeout };
}

/** Node ends a handshake that has no protocol in common, and curl names HTTP/1.0 when it is to speak that. */
function withHttp10(protocols: string[] | undefined): string[] | undefined {
  return protocols?.includes('http/1.1') ? [...protocols, 'http/1.0'] : protocols;
}

function withoutDomains(name: string, field: FieldPath): Need {
  const prepare = ({ domains }: Secret): void => {
    if (domains !== null) throw new Error('it has trust domains, which only `ca` can have');
  };
  return { kind: 'secret', name, field, prepare };
}

function asksForCertificate({ ca, pins, anyIssuer }: ClientAuth): boolean {
  return ca !== undefined || pins !== undefined || anyIssuer === true;
}

/** Most of its fields are about a chain, and so need an authority. */
function checkAuth(auth: ClientAuth): void {
  checkIgnoredErrors(auth);
  if (auth.anyIssuer && (auth.ca ?? auth.pins) !== undefined)
    throw new FieldError(['anyIssuer'], 'cannot be given with "ca" or "pins"');
  const free = asksForCertificate(auth) ? ['pins', 'anyIssuer', 'optional'] : [];
  if (auth.ca === undefined && Object.keys(auth).some((key) => !free.includes(key)))
    throw new FieldError(['ca'], 'is required');
}

/** With no authority to vouch for a certificate, a pin does. */
function isVouchedFor({ ca, pins }: ClientAuth, fault: CertificateFault | null): boolean {
  return ca === undefined ? pins !== undefined : fault === null;
}

/** As `refusal`, whichever authority has vouched for the client. */
function plainRefusal(
  info: TlsInfo,
  { auth, checkNames }: Choice,
  secrets: Secrets,
): string | null {
  const { ca, extraCa, optional, allowedIds } = auth;
  const certificate = info.peerCertificate;
  if (!asksForCertificate(auth) || (certificate === undefined && optional)) return null;
  if (certificate === undefined) return 'the client has no certificate';
  const trust = [ca, extraCa].flatMap((name) => secrets.get(name ?? '') ?? []);
  if (ca !== undefined && info.fault !== null && !isIgnored(info.fault, certificate, auth, trust))
    return `the client's certificate for ${describeCertificate(certificate)} is refused: ${info.fault.name}`;
  const mismatch = (allowedIds && idMismatch(certificate, allowedIds)) ?? checkNames(certificate);
  return mismatch && `the client's certificate is refused: ${mismatch}`;
}

/** Why the client must not come in; null if it may. */
function refusal(info: TlsInfo, choice: Choice, secrets: Secrets): string | null {
  const reason = plainRefusal(info, choice, secrets);
  const { peerCertificate: peer, knownIssuers } = info;
  const trust = secrets.get(choice.auth.ca ?? '');
  if (reason !== null || peer === undefined || trust === undefined) return reason;
  const mismatch = domainMismatch(trust, peer, knownIssuers);
  return (
    mismatch && `the client's certificate for ${describeCertificate(peer)} is refused: ${mismatch}`
  );
}

export class TlsAcceptor {
  readonly needs: Need[] = [];
  readonly allowsPlaintext: boolean;
  private readonly choices: Choice[];
  /** By the socket under each handshake. */
  private readonly pending = new WeakMap<net.Socket, Outcome>();
  private readonly intermediates = new Intermediates();
  private readonly chooser: Chooser<Choice>;
  private readonly generator: Generator<Served> | null = null;
  private readonly sessions: SessionCache | null;

  /** `field` is where the spec stands in its resource. */
  constructor(
    private readonly spec: ListenerTls,
    usualAlpn: readonly string[],
    field: FieldPath,
  ) {
    const { certificates = [], ticketKeys, sessionCacheSize, generate } = spec;
    if (certificates.length === 0 && !spec.strictSni)
      throw new FieldError(['certificates'], 'TLS needs at least one');
    if ((sessionCacheSize ?? 0) > MAX_SESSIONS)
      throw new FieldError(['sessionCacheSize'], `is above ${MAX_SESSIONS}`);
    if ((spec.sessionLifetime ?? 1) <= 0)
      throw new FieldError(['sessionLifetime'], 'must be above zero');
    this.sessions = sessionCacheSize === undefined ? null : new SessionCache(sessionCacheSize);
    this.needs.push(...secretNeeds({ ticketKeys }, (part) => [...field, part]));
    if (generate !== undefined) {
      this.generator = new (loadPart(() => import('./generator.js')).Generator)<Served>(
        generate,
        field,
      );
      this.needs.push(this.generator.need);
    }
    this.allowsPlaintext = spec.allowPlaintext === true;
    this.choices = certificates.map(({ secret, serverNames, clientAuth, options }, index) => {
      const here = ['certificates', index];
      const authField = clientAuth ? [...here, 'clientAuth'] : ['clientAuth'];
      const auth = clientAuth ?? spec.clientAuth ?? {};
      if (secret === undefined) throw new FieldError([...here, 'secret'], 'is required');
      within([...authField, 'allowedIds'], () => checkIdPatterns(auth.allowedIds ?? []));
      within(authField, () => checkAuth(auth));
      const checkNames = compilePeerCheck(auth, authField);
      const terms = within(options ? [...here, 'options'] : ['options'], () =>
        compileTerms(
          { ...spec.options, ...(options?.alpn && { noAlpn: false }), ...options },
          usualAlpn,
        ),
      );
      const names = { certificate: secret, ca: auth.ca, crl: auth.crl, extraCa: auth.extraCa };
      this.needs.push(
        ...secretNeeds(names, (part) => [
          ...field,
          ...(part === 'certificate' ? [...here, 'secret'] : [...authField, part]),
        ]),
      );
      if (auth.extraCa !== undefined)
        this.needs.push(withoutDomains(auth.extraCa, [...field, ...authField, 'extraCa']));
      return {
        secret,
        names: serverNames?.map(canonicalHost),
        auth,
        terms: withListenerTerms(terms, spec),
        secretNames: { ...names, ticketKeys, requireRoot: auth.requireRoot },
        checkNames,
        protocols: withHttp10(terms.ALPNProtocols),
        servers: new Map(),
      };
    });
    this.chooser = new Chooser(this.choices, spec.preferEcdsa === true);
  }

  /** The socket must hold its hello, unread. Throws, having closed it, if no certificate fits. */
  accept(
    socket: Socket,
    hello: Hello | null,
    secrets: Secrets,
    events: HandshakeEvents,
  ): TlsHandshake {
    const sni = hello?.serverName?.toLowerCase() ?? '';
    const abilities = abilitiesOf(hello);
    const choice = this.choose(sni, abilities, secrets);
    const served = choice && this.servedFor(sni, abilities, choice, secrets);
    if (choice === undefined || served === undefined) {
      socket.writeText(UNRECOGNIZED_NAME);
      socket.linger();
      throw new Error(sni === '' ? 'the client named no server' : `no certificate is for "${sni}"`);
    }
    const { driver, remote, local } = socket;
    const server = this.serverOf(choice, served, hello, secrets).get(secrets, driver.clock.now);
    const [own] = (served.generated ?? secrets.need(choice.secret)).chain;
    const trust = trustOf(choice.auth, secrets);
    const plain = socket.surrender().on('error', () => {});
    const conclude: Outcome = (secure, error) => {
      driver.clock.tick();
      if (error !== null) {
        const openSslError = openSslErrorOf(error);
        return events.onHandshakeFailure(describeTlsError(error), { openSslError });
      }
      const peer = asksForCertificate(choice.auth) ? secure.getPeerX509Certificate() : undefined;
      const fault = peer === undefined ? null : faultOf(secure, peer);
      const verified = peer !== undefined && isVouchedFor(choice.auth, fault);
      const info = new TlsInfo(secure, sni, own, peer, verified);
      info.fault = fault;
      info.trust = trust;
      if (info.resumed) info.knownIssuers = this.intermediates.known;
      const reason = refusal(info, choice, secrets);
      info.secret = choice.secret;
      info.hello = hello;
      if (!info.resumed && reason === null && fault === null && peer)
        this.intermediates.learnFrom(peer);
      if (reason === null)
        return events.onSecure(new TlsSocket({ driver, plain, remote, local }, info));
      secure.destroy();
      const openSslError = peer === undefined ? NO_CERTIFICATE : NOT_VERIFIED;
      events.onHandshakeFailure(reason, { openSslError, certificateFault: fault });
    };
    this.pending.set(plain, (secure, error) => {
      try {
        conclude(secure, error);
      } catch (thrown) {
        driver.exceptions.report('tls', thrown);
        secure.destroy();
        events.onHandshakeFailure('an internal error');
      }
    });
    // Otherwise Node waits on for a handshake whose client has closed.
    plain.allowHalfOpen = false;
    server.emit('connection', plain);
    return {
      cancel: () => {
        this.pending.delete(plain);
        plain.destroy();
      },
    };
  }

  /** Why a client that came in on other terms, or in plain text, would not come in on these; null if it would. */
  review(info: TlsInfo | null, secrets: Secrets): string | null {
    if (info === null) return this.allowsPlaintext ? null : 'the client does not speak TLS';
    // Only QUIC keeps no hello, and its clients all have ECDSA.
    const choice = this.choose(info.sni, info.hello ? abilitiesOf(info.hello) : ANY_KEY, secrets);
    if (choice === undefined) return `no certificate is for "${info.sni}"`;
    // The names of the versions sort as the versions do.
    if (info.version < (choice.terms.minVersion ?? ''))
      return `${info.version} is below min_version`;
    const trust = trustOf(choice.auth, secrets);
    const { peerCertificate: peer, fault: known } = info;
    if (trust === null || peer === undefined) {
      const reason = refusal(info, choice, secrets);
      if (reason === null && choice.auth.anyIssuer) info.verified = false;
      return reason;
    }
    info.fault = known ?? faultSince(info.trust, trust, peer, info.knownIssuers);
    const reason = refusal(info, choice, secrets);
    // Another bind may yet let it in, and must find it as it was.
    if (reason !== null) info.fault = known;
    else info.trust = trust;
    info.verified = info.fault === null;
    return reason;
  }

  get asksForCertificates(): boolean {
    return this.choices.some(({ auth }) => asksForCertificate(auth));
  }

  /** Why a client whose certificate is trusted would be refused for its names; null if it would not. */
  refusalOfNames(info: TlsInfo, secrets: Secrets): string | null {
    const choice = this.choose(info.sni, ANY_KEY, secrets);
    return choice === undefined ? null : plainRefusal(info, choice, secrets);
  }

  /** The place of the certificate for a client of TLS 1.3, which always has ECDSA; -1 if none fits. */
  indexFor(sni: string, secrets: Secrets): number {
    const choice = this.choose(sni, ANY_KEY, secrets);
    return choice === undefined ? -1 : this.choices.indexOf(choice);
  }

  /** Undefined if a certificate would have to be made for the name, and cannot be. */
  private servedFor(
    sni: string,
    abilities: Abilities,
    choice: Choice,
    secrets: Secrets,
  ): Served | undefined {
    const { generator } = this;
    if (generator === null || this.chooser.named(sni, abilities, secrets)) return choice;
    const made = generator.get(
      canonicalHost(sni),
      secrets.need(choice.secret),
      secrets,
      (generated) => ({
        generated,
        servers: new Map(),
      }),
    );
    return made ?? (this.spec.strictSni ? undefined : choice);
  }

  /** Node cannot be told to go on with no protocol in common, so such a client meets a server that has none. */
  private protocolsFor({ protocols }: Choice, hello: Hello | null): string[] | undefined {
    const offered = hello?.alpn ?? [];
    if (!this.spec.allowAlpnMismatch || offered.length === 0) return protocols;
    return offered.some((protocol) => protocols?.includes(protocol)) ? protocols : undefined;
  }

  private serverOf(
    choice: Choice,
    served: Served,
    hello: Hello | null,
    secrets: Secrets,
  ): FromSecrets<tls.Server> {
    const { ticketKeys } = this.spec;
    const ALPNProtocols = this.protocolsFor(choice, hello);
    const key =
      ticketKeys === undefined ? 0 : ticketKeyFor(hello, secrets.need(ticketKeys).ticketKeys);
    const variant = 2 * key + Number(ALPNProtocols === undefined);
    const known = served.servers.get(variant);
    if (known !== undefined) return known;
    const requestCert = asksForCertificate(choice.auth);
    const server = new FromSecrets(
      choice.secretNames,
      (material, own, tickets) => {
        const resumption = tickets && ticketTerms(tickets.ticketKeys[key], material, requestCert);
        const options = { ...choice.terms, ...material, ...resumption, ALPNProtocols, requestCert };
        return this.createServer({ ...options, ca: material.ca ?? [] }, own?.staple);
      },
      served.generated,
    );
    served.servers.set(variant, server);
    return server;
  }

  /** It never listens: it is only Node's public way to shake hands on a given socket. */
  private createServer(options: tls.TlsOptions, staple: Staple | undefined): tls.Server {
    const finish: Outcome = (secure, error) => {
      const plain = (secure as unknown as { _parent: net.Socket })._parent;
      const outcome = this.pending.get(plain);
      this.pending.delete(plain);
      if (error !== null || outcome === undefined) secure.destroy();
      else secure.allowHalfOpen = plain.allowHalfOpen = true;
      outcome?.(secure, error);
    };
    // The client's certificate is judged here and not by Node, so that the log can say what was wrong.
    const server = tls
      .createServer({ ...options, rejectUnauthorized: false, handshakeTimeout: 2 ** 31 - 1 })
      .on('secureConnection', (secure) => finish(secure, null))
      .on('tlsClientError', (error, secure) => finish(secure, error));
    if (options.allowPartialTrustChain) allowPartialChains(server);
    this.sessions?.serve(server);
    if (staple === undefined) return server;
    return server.on('OCSPRequest', (_own, _issuer, answer) =>
      answer(null, Date.now() < staple.expiresAt ? staple.der : null),
    );
  }

  private choose(sni: string, abilities: Abilities, secrets: Secrets): Choice | undefined {
    const { chooser } = this;
    const found = chooser.named(sni, abilities, secrets) ?? chooser.marked(abilities, secrets);
    if (found !== undefined) return found;
    return this.spec.strictSni && this.generator === null ? undefined : this.choices.at(0);
  }
}
