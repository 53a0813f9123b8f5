// A bind that speaks HTTP/3: its checks, its UDP socket, and the Alt-Svc field that tells clients of it.
import type { Bind, Listener } from '../../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import { formatAddress, type Address, type Endpoint } from '../../net/address.js';
import type { Driver, ListeningSocket } from '../../net/driver.js';
import { QuicAcceptor } from '../../net/quic/acceptor.js';
import { loadQuiche } from '../../net/quic/library.js';
import { QuicServer } from '../../net/quic/server.js';
import { refuseFields } from '../../net/quic/terms.js';
import type { Socket } from '../../net/socket.js';
import type { TlsAcceptor } from '../../net/tls/acceptor.js';
import type { Filter, FilterHooks, FilterStream } from '../../stream/filter.js';
import { inRange } from '../compile/fields.js';
import type { Port } from './port.js';

const USUAL_MAX_AGE = 3_600_000;

export class QuicBind {
  readonly acceptor: QuicAcceptor;
  /** Where its socket is, once it has one. */
  localPort = 0;

  /** `field` is where the spec stands in its resource. */
  constructor(
    private readonly spec: Bind,
    address: Address,
    secure: TlsAcceptor | null,
    field: FieldPath,
  ) {
    const { tls, altSvc } = spec;
    if (address.family === 'unix')
      throw new FieldError(['address'], 'HTTP/3 needs a host and a port');
    if (tls === undefined || secure === null)
      throw new FieldError(['tls'], 'is required with HTTP/3');
    refuseFields([], spec, ['acceptProxy', 'netscalerMagic', 'originalDestination', 'socket']);
    inRange(['altSvc', 'port'], altSvc?.port ?? 1, 1, 65_535);
    this.acceptor = within(['tls'], () => new QuicAcceptor(tls, secure, [...field, 'tls']));
    within(['protocol'], loadQuiche);
  }

  /** Its entry in Alt-Svc, or null. */
  get advertisement(): string | null {
    const { disabled, port = this.localPort, maxAge = USUAL_MAX_AGE } = this.spec.altSvc ?? {};
    return disabled || port === 0 ? null : `h3=":${port}"; ma=${Math.floor(maxAge / 1000)}`;
  }

  listen(
    port: Port,
    driver: Driver,
    endpoint: Endpoint,
    onAccept: (socket: Socket) => void,
  ): Promise<ListeningSocket> {
    return QuicServer.listen(driver, endpoint, {
      onAccept,
      terms: () => ({
        acceptor: (port.bind.quic ?? this).acceptor,
        secrets: port.listener.shared.secrets,
        limits: port.settings.http2,
        handshakeTimeout: port.settings.handshakeTimeout,
        backlog: port.bind.backlog,
      }),
      onHandshakeFailure: (remote, reason) => {
        const { counters, name } = port.listener;
        counters.countFailure('tls_failed');
        driver.complaints.warn(
          'tls',
          `${name}: ${formatAddress(remote)}: the QUIC handshake failed: ${reason}`,
        );
      },
    });
  }
}

class AltSvcFilter implements Filter, FilterHooks {
  readonly name = 'alt-svc';

  constructor(private readonly binds: readonly QuicBind[]) {}

  attach({ request }: FilterStream): FilterHooks | null {
    return request === null ? null : this;
  }

  onSend({ response }: FilterStream): void {
    if (response === null || response.headers.has('alt-svc')) return;
    const entries = new Set(this.binds.flatMap(({ advertisement }) => advertisement ?? []));
    if (entries.size > 0) response.headers.set('alt-svc', [...entries].join(', '));
  }
}

/** What a listener with such binds adds to its filters. */
export function advertise(listener: Listener, binds: readonly QuicBind[]): Filter[] {
  if (listener.chains !== undefined || listener.defaultChain !== undefined)
    throw new FieldError(['chains'], 'is not supported with HTTP/3');
  const wanted = listener.binds?.some(
    (bind) => bind.protocol === 'http3' && !bind.altSvc?.disabled,
  );
  return wanted ? [new AltSvcFilter(binds)] : [];
}
