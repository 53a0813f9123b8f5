// Compiles logs, rings and log forwarders, loading their code only if there is one.
import { loadPart } from '../../base/load.js';
import type * as Logs from '../../filters/log/filter.js';
import type { InletAddress, InletSettings } from '../../filters/log/inlets.js';
import type * as Relays from '../../filters/log/relay.js';
import type { Listener, ServerTls } from '../../model/generated/types.js';
import {
  FieldError,
  within,
  type FieldPath,
  type Need,
  type ResourceOf,
} from '../../model/resource.js';
import { formatAddress, parseAddress } from '../../net/address.js';
import type { LogTls, RingSettings } from '../../stream/listener.js';
import { checkName, inRange, required, timeout } from './fields.js';
import { compileBinds } from './binds.js';
import { type Language } from './rules.js';

const MAX_RING_SERVERS = 64;

export function compileLog(
  { log, mode = 'http' }: Listener,
  language: Language,
): Logs.LogFilter | null {
  if (log === undefined) return null;
  const { LogFilter } = loadPart(() => import('../../filters/log/filter.js'));
  const site = language.compiler.site(['log'], 'after-response');
  return within(['log'], () => new LogFilter(log, mode, site));
}

function logTlsOf(tls: ServerTls | undefined, field: FieldPath): LogTls | null {
  if (tls === undefined) return null;
  const { TlsConnector } = loadPart(() => import('../../net/tls/connector.js'));
  const connector = within(['tls'], () => new TlsConnector(tls, [], [...field, 'tls']));
  return { connector, sni: tls.sni };
}

export function compileRing({ spec }: ResourceOf<'ring'>): RingSettings {
  const { servers = [] } = spec;
  const size = inRange(['size'], spec.size ?? 16_384, 1024, 256 * 2 ** 20);
  const connectTimeout = timeout(['connectTimeout'], spec.connectTimeout, 5000);
  const idleTimeout = timeout(['serverTimeout'], spec.serverTimeout, 60_000);
  if (servers.length > MAX_RING_SERVERS)
    throw new FieldError(['servers'], `a ring can have at most ${MAX_RING_SERVERS}`);
  return {
    name: checkName(['name'], spec.name),
    description: spec.description ?? '',
    header: spec.header ?? 'raw',
    size,
    maxLength: Math.min(inRange(['maxLength'], spec.maxLength ?? 65_535, 1, 65_535), size),
    servers: servers.map((server, index) => {
      const field = ['servers', index];
      const tls = within(field, () => logTlsOf(server.tls, field));
      return within([...field, 'address'], () => {
        const address = parseAddress(required([], server.address));
        if (address.family !== 'unix' && address.port === 0)
          throw new Error('a server needs a port other than 0');
        return {
          address,
          tls,
          octetCounting: server.octetCounting === true,
          connectTimeout,
          idleTimeout,
        };
      });
    }),
  };
}

export interface CompiledForwarder extends InletSettings {
  readonly relay: Relays.Relay;
  readonly needs: readonly Need[];
  readonly inlets: readonly (InletAddress & { readonly field: FieldPath })[];
}

export function compileLogForwarder({
  spec,
  locate,
}: ResourceOf<'logForwarder'>): CompiledForwarder {
  const name = checkName(['name'], spec.name);
  const streams = compileBinds({ name, binds: spec.binds }).map((bind, index) => {
    const field = ['binds', index, 'address'];
    if (bind.quic !== null)
      throw new FieldError(['binds', index, 'protocol'], 'is only for a listener');
    if (bind.fd !== undefined && locate === undefined)
      throw new FieldError(field, "only the sidecar's own files can name an fd");
    return { ...bind, datagrams: false, field };
  });
  const datagrams = (spec.datagramBinds ?? []).map((text, index) => {
    const field = ['datagramBinds', index];
    const address = within(field, () => parseAddress(text));
    if (address.family === 'unix') throw new FieldError(field, 'must be a UDP address');
    if (spec.datagramBinds?.indexOf(text) !== index && address.port !== 0)
      throw new FieldError(field, `${text} is given twice`);
    const key = `udp:${formatAddress(address)}${address.port === 0 ? ` ${index}` : ''}`;
    return { key, address, backlog: 0, datagrams: true, field };
  });
  const inlets = [...streams, ...datagrams];
  if (inlets.length === 0)
    throw new FieldError(['binds'], 'a forwarder needs at least one address');
  const { Relay } = loadPart(() => import('../../filters/log/relay.js'));
  const relay = new Relay(spec, locate !== undefined);
  return {
    relay,
    needs: relay.needs,
    inlets,
    maxConnections: inRange(['maxConnections'], spec.maxConnections ?? 256, 1, 1_000_000),
    clientTimeout: timeout(['clientTimeout'], spec.clientTimeout, 3_600_000),
    newlineFraming: spec.newlineFraming === true,
  };
}
