// QUIC towards a server: a UDP socket for each connection, the handshake, and the check of the server.
import { randomBytes, type X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { messageOf } from '../../base/diagnostics.js';
import type { Transport } from '../../model/generated/types.js';
import { FieldError, within, type FieldPath, type Need } from '../../model/resource.js';
import { ipEndpoint, type Endpoint } from '../address.js';
import type { Driver } from '../driver.js';
import type { TlsConnector } from '../tls/connector.js';
import type { Secrets } from '../tls/secrets.js';
import type { TlsHandshake } from '../tls/socket.js';
import { loadQuiche } from './library.js';
import { QuicSocket } from './socket.js';
import {
  checkOptions,
  Configs,
  ID_LENGTH,
  refuseFields,
  withoutRevocations,
  type StreamLimits,
} from './terms.js';
import { createUdp, hasRoom } from './udp.js';

export interface QuicPlan {
  readonly driver: Driver;
  readonly secrets: Secrets;
  readonly endpoint: Endpoint;
  readonly source: Endpoint | null;
  /** '' asks for no name. */
  readonly sni: string;
  /** The host of the server's address. */
  readonly host: string;
  readonly limits: StreamLimits;
}

/** One is called once, never from within `connect`, and not after `cancel`. */
export interface QuicOutcome {
  onSecure(socket: QuicSocket): void;
  onFailure(kind: 'connect_failed' | 'tls_failed', reason: string): void;
}

export class QuicConnector {
  /** Beyond those that TLS has anyway. */
  readonly needs: Need[];
  private readonly configs: Configs;
  private readonly tls: TlsConnector;
  private readonly certificate: string | undefined;
  private readonly verifies: boolean;

  /** `field` is where the spec stands in its resource. */
  constructor(spec: Transport, tls: TlsConnector | null, field: FieldPath) {
    if (spec.tls === undefined || tls === null)
      throw new FieldError(['tls'], 'is required with HTTP/3');
    refuseFields([], spec, [
      'proxyHeader',
      'socks4',
      'socket',
      'foreignSource',
      'upgradeProtocol',
      'followProtocol',
    ]);
    refuseFields(['tls'], spec.tls, ['crl', 'pins']);
    checkOptions(['tls', 'options'], spec.tls.options);
    within(['protocol'], loadQuiche);
    this.tls = tls;
    this.certificate = spec.tls.certificate;
    this.verifies = spec.tls.verify !== 'none';
    this.needs = withoutRevocations(spec.tls.ca, [...field, 'tls', 'ca']);
    this.configs = new Configs(spec.tls, 'client', this.verifies);
  }

  connect(plan: QuicPlan, outcome: QuicOutcome): TlsHandshake {
    const { driver, secrets, endpoint, source, sni, limits } = plan;
    const udp = createUdp(endpoint);
    let socket: QuicSocket | null = null;
    let pending = true;
    let released = false;

    const release = (reason: string | null): void => {
      if (!released) udp.close();
      released = true;
      if (!pending) return;
      pending = false;
      if (reason !== null)
        outcome.onFailure(/^E[A-Z]+$/.test(reason) ? 'connect_failed' : 'tls_failed', reason);
    };
    const fail = (reason: string): void => (socket ? socket.fail(reason) : release(reason));
    const onError = (error: NodeJS.ErrnoException | null): void => {
      if (error === null || released) return;
      driver.clock.tick();
      fail(error.code ?? error.message);
    };
    const shakeHands = (): void => {
      const { address, port } = udp.address();
      const here = { host: address, port };
      const own = this.certificate ? secrets.need(this.certificate).chain[0] : undefined;
      const connection = loadQuiche().Connection.connect(
        sni === '' || isIP(sni) !== 0 ? null : sni,
        randomBytes(ID_LENGTH),
        here,
        endpoint,
        this.configs.get(secrets, driver.clock.now, limits),
      );
      const made: QuicSocket = new QuicSocket(driver, connection, {
        remote: endpoint,
        local: ipEndpoint(address, port),
        send: (datagram) => void (hasRoom(udp) && udp.send(datagram, onError)),
        onEstablished: (peer) => {
          const reason = this.refusal(peer, plan);
          if (reason !== null) return fail(reason);
          pending = false;
          made.secure(sni, own, peer, this.verifies);
          outcome.onSecure(made);
        },
        onReleased: release,
      });
      socket = made;
      udp.on('message', (datagram) => made.takeDatagram(datagram, endpoint, here));
      made.wake();
    };
    const step = (work: () => void) => (): void => {
      try {
        if (!released) work();
      } catch (error) {
        fail(messageOf(error));
      }
    };

    const connect = (): void => {
      if (endpoint.family === 'unix') return fail('EAFNOSUPPORT');
      udp.connect(endpoint.port, endpoint.host);
    };
    const bind = (): void =>
      void udp.bind({ address: source?.host, port: source?.port ?? 0, exclusive: true });
    udp.on('error', onError).on('listening', step(connect)).on('connect', step(shakeHands));
    queueMicrotask(step(bind));
    return {
      cancel: () => {
        if (!pending) return;
        socket?.reset();
        release(null);
      },
    };
  }

  private refusal(peer: X509Certificate | undefined, plan: QuicPlan): string | null {
    if (!this.verifies) return null;
    return peer === undefined ? 'the server has no certificate' : this.tls.misfit(peer, plan);
  }
}
