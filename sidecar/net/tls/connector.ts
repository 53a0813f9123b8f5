// TLS towards a server: shakes hands, checks the server, and resumes sessions.
import { constants, type X509Certificate } from 'node:crypto';
import { isIP, type Socket as NodeSocket } from 'node:net';
import tls from 'node:tls';
import type { ServerTls } from '../../model/generated/types.js';
import { FieldError, within, type FieldPath, type Need } from '../../model/resource.js';
import type { Socket } from '../socket.js';
import type { NameCheck } from './allowed-names.js';
import { compileTerms, describeTlsError, FromSecrets, secretNeeds, type Terms } from './context.js';
import { ASKED_FOR, NOT_FOR_NAME } from './errors.js';
import { checkIdPatterns, describeCertificate, idMismatch } from './identity.js';
import { TlsInfo } from './info.js';
import { compilePeerCheck } from './pins.js';
import type { Secret } from './secret.js';
import type { Secrets } from './secrets.js';
import { domainMismatch } from './trust-domains.js';
import { TlsSocket, type HandshakeEvents, type TlsHandshake } from './socket.js';

/** The last session with one server. Node shows no certificate on a resumed one, so that is kept too. */
export interface SessionSlot {
  session: {
    context: tls.SecureContext;
    sni: string;
    ticket: Buffer;
    peer: X509Certificate | undefined;
  } | null;
}

export interface TlsTarget {
  /** '' asks for no name. */
  readonly sni: string;
  /** The host of the server's address. */
  readonly host: string;
  /** In place of the usual offer. */
  readonly alpn: readonly string[] | undefined;
  /** Sent in plain text first. */
  readonly prefix: Buffer | null;
  readonly slot: SessionSlot;
}

interface ShakeEvents {
  onSecure(secure: tls.TLSSocket, info: TlsInfo<tls.TLSSocket>): void;
  onFailure(reason: string): void;
  /** A failure follows it, unless the handshake had ended. */
  onException(error: unknown): void;
}

/** An absolute name's last dot belongs neither in a hello nor in a certificate. */
function withoutRoot(name: string): string {
  return name.replace(/(?<=.)\.$/, '');
}

/** The interface of an IPv6 address is of this machine alone, so no certificate has it. */
function withoutZone(address: string): string {
  return address.split('%')[0];
}

function refusedFor(peer: X509Certificate, why: unknown): string {
  return `the server's certificate for ${describeCertificate(peer)} is refused: ${why}`;
}

/** Only the first handshake's certificate has been checked. */
function requireSamePeer(secure: tls.TLSSocket, peer: X509Certificate | undefined): void {
  secure.on('secure', () => {
    const shown = secure.getPeerCertificate().raw as Buffer | undefined;
    if (shown !== undefined && !peer?.raw.equals(shown)) secure.destroy();
  });
}

export class TlsConnector {
  readonly needs: Need[];
  readonly terms: Terms;
  private readonly context: FromSecrets<tls.SecureContext>;
  private readonly checkNames: NameCheck;

  /** `field` is where the spec stands in its resource. */
  constructor(
    readonly spec: ServerTls,
    usualAlpn: readonly string[],
    field: FieldPath,
  ) {
    within(['allowedIds'], () => checkIdPatterns(spec.allowedIds ?? []));
    if (
      spec.verify === 'none' &&
      (spec.allowedIds ?? spec.allowedNames ?? spec.verifyHost) !== undefined
    )
      throw new FieldError(['verify'], 'cannot be none if a name or an id is to be checked');
    this.checkNames = compilePeerCheck(spec, []);
    this.terms = within(['options'], () => compileTerms(spec.options ?? {}, usualAlpn));
    this.needs = secretNeeds(spec, (part) => [...field, part]);
    const lifted = spec.allowRenegotiation ? constants.SSL_OP_NO_RENEGOTIATION : 0;
    const secureOptions = (this.terms.secureOptions ?? 0) & ~lifted;
    this.context = new FromSecrets(spec, (material) =>
      tls.createSecureContext({ ...this.terms, ...material, secureOptions }),
    );
  }

  /** Its ALPN offer is configured, and not just the usual one for HTTP. */
  get namesProtocols(): boolean {
    return this.spec.options?.alpn !== undefined;
  }

  get keepsAlpn(): boolean {
    return this.spec.keepAlpn === true;
  }

  /** Throws, leaving the socket as it was, if a secret is missing. */
  connect(
    socket: Socket,
    target: TlsTarget,
    secrets: Secrets,
    events: HandshakeEvents,
  ): TlsHandshake {
    const { driver, remote, local } = socket;
    let plain: NodeSocket;
    const surrender = (): NodeSocket => (plain = socket.surrender().on('error', () => {}));
    return this.shake(surrender, target, secrets, driver.clock.now, {
      onSecure(_, info) {
        driver.clock.tick();
        events.onSecure(new TlsSocket({ driver, plain, remote, local }, info));
      },
      onFailure(reason) {
        driver.clock.tick();
        events.onHandshakeFailure(reason);
      },
      onException: (error) => driver.exceptions.report('tls', error),
    });
  }

  /** As `connect`, on a socket of Node's. That is taken only once the secrets are known to be there. */
  shake(
    takeSocket: () => NodeSocket,
    target: TlsTarget,
    secrets: Secrets,
    now: number,
    events: ShakeEvents,
  ): TlsHandshake {
    const { sni, slot, prefix } = target;
    const { certificate, verify, options, pins, allowRenegotiation } = this.spec;
    const context = this.context.get(secrets, now);
    const own = certificate === undefined ? undefined : secrets.need(certificate).chain[0];
    const trust = secrets.get(this.spec.ca ?? '');
    const old = slot.session?.context === context && slot.session.sni === sni ? slot.session : null;
    const plain = takeSocket();
    if (prefix !== null) plain.write(prefix);
    const secure = tls.connect({
      socket: plain,
      secureContext: context,
      // RFC 6066 allows no address here. The certificate must still be for it.
      servername: isIP(sni) === 0 ? withoutRoot(sni) : '',
      session: old?.ticket,
      ALPNProtocols: target.alpn ? [...target.alpn] : this.terms.ALPNProtocols,
      rejectUnauthorized: false,
      checkServerIdentity: () => undefined,
    });

    let state: 'shaking' | 'secure' | 'over' = 'shaking';
    let peer: X509Certificate | undefined;
    const cancel = (): void => {
      state = 'over';
      secure.destroy();
    };
    const fail = (reason: string): void => {
      if (state !== 'shaking') return;
      cancel();
      slot.session = null;
      events.onFailure(reason);
    };
    secure.on('error', (error) => fail(describeTlsError(error)));
    secure.on('session', (ticket) => {
      if (state === 'secure' && !options?.noResumption)
        slot.session = { context, sni, ticket, peer };
    });
    const conclude = (): void => {
      const resumed = secure.isSessionReused();
      peer = resumed ? old?.peer : secure.getPeerX509Certificate();
      const reason = this.refusal(secure, peer, target, trust);
      if (reason !== null) return fail(reason);
      state = 'secure';
      if (allowRenegotiation) requireSamePeer(secure, peer);
      const verified = verify !== 'none' || pins !== undefined;
      events.onSecure(secure, new TlsInfo(secure, sni, own, peer, verified));
    };
    secure.once('secureConnect', () => {
      try {
        if (state === 'shaking') conclude();
      } catch (error) {
        events.onException(error);
        fail('an internal error');
      }
    });
    return { cancel };
  }

  /** Why this is not the server that we want; null if it is. */
  private refusal(
    secure: tls.TLSSocket,
    peer: X509Certificate | undefined,
    target: TlsTarget,
    trust: Secret | undefined,
  ): string | null {
    const { verify, pins } = this.spec;
    if (verify === 'none' && pins === undefined) return null;
    if (peer === undefined) return 'the server has no certificate';
    if (verify === 'none') {
      const unpinned = this.checkNames(peer);
      return unpinned && refusedFor(peer, unpinned);
    }
    if (!secure.authorized) return refusedFor(peer, secure.authorizationError);
    const mismatch = trust ? domainMismatch(trust, peer) : null;
    return mismatch === null ? this.misfit(peer, target) : refusedFor(peer, mismatch);
  }

  /** As `refusal`, for a certificate whose chain has been accepted. */
  misfit(peer: X509Certificate, { sni, host }: Pick<TlsTarget, 'sni' | 'host'>): string | null {
    const { allowedIds, verify, ignoreCommonName, verifySniFirst } = this.spec;
    const verifyHost = verifySniFirst && sni !== '' ? sni : this.spec.verifyHost;
    const refused = (why: string): string => refusedFor(peer, why);
    if (Date.parse(peer.validTo) < Date.now()) return refused('CERT_HAS_EXPIRED');
    const mismatch = (allowedIds && idMismatch(peer, allowedIds)) ?? this.checkNames(peer);
    if (mismatch !== null) return refused(mismatch);
    const name =
      verifyHost ??
      (allowedIds === undefined && verify !== 'authority'
        ? sni || (verify === 'chain' ? '' : host)
        : '');
    if (name.includes('\0'))
      return refused(
        'the name to check has a NUL, as that of an abstract socket does; set verify_host',
      );
    const subject = ignoreCommonName ? 'never' : 'default';
    const fits =
      name === '' ||
      (isIP(name) === 0
        ? peer.checkHost(withoutRoot(name), { partialWildcards: false, subject })
        : peer.checkIP(withoutZone(name))) !== undefined;
    return fits
      ? null
      : refused(`${NOT_FOR_NAME} "${name}"${name === sni ? `, ${ASKED_FOR}` : ''}`);
  }
}
